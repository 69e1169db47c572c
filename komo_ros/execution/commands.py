"""The commands that the robot's controllers are sent, their timing, and which controller moves which joints."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.description.model import FOLLOWS, Controller, Mimic, Robot
from komo_ros.execution.tuning import TUNING
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Kinematics, Limits
from komo_ros.trajectory.trajectory import Trajectory

OWN_TOPIC = "~/joint_trajectory"

# Gives the robot with what it holds now, if its effort limits bind at a path parameter. It must not block.
DynamicsAt = Callable[[float], Dynamics | None]


class Splice(NamedTuple):
    """In its cycle at `stamp` the controller was at the path parameter `s`, running at the speed scaling `scaling`.

    This times a trajectory that replaces a running one, so that no joint_trajectory_controller makes a step.
    The arm is then between the new trajectory's points, and controllers find that position in two ways:

    - Up to ros2_controllers 6.9.0, it is the time since the stamp, whatever the speed scaling.
    - Later versions scale the time until the stamp, and take a stamp in the past for now.

    Both agree if the stamp is the very cycle in which the controller takes the trajectory, time zero is the arm's
    position in that cycle, and the points before it have negative times. At full speed they also agree on any earlier
    cycle. So there the stamp is put nearly a cycle later, which forgives a late message. A slowed controller forgives
    none, and its message is sent early in a cycle, to be sure of the next.
    """

    stamp: float
    s: float
    scaling: float
    period: float  # seconds of a cycle
    transit: float  # seconds that a message takes at least
    slowed: bool
    earliest: float  # the path parameters between which the new trajectory takes over
    latest: float

    def wait(self, now: float) -> float:
        """Return the seconds, less than a cycle, after which to send."""
        phase = (now - self.stamp) % self.period
        return self.period - phase if self.slowed and phase > TUNING.splice_phase * self.period else 0.0

    def start(self, now: float) -> tuple[float, float]:
        """Return the stamp of a message that is sent now, and the path parameter that is its time zero."""
        ahead = self.period * math.floor((now + self.transit - self.stamp) / self.period + 1.01)
        spare = 0.0 if self.slowed else TUNING.splice_spare * self.period
        return self.stamp + ahead + spare, round(self.s + self.scaling * ahead + spare, 9)


class ControlledGroup(NamedTuple):
    """The joints of a trajectory. Those that `wraps` marks are continuous, and may be reported in any turn."""

    mimics: Mapping[str, Mimic]  # of the whole robot, by the joint that follows
    joint_names: tuple[str, ...]
    limits: Limits
    wraps: NDArray[np.bool_]
    max_points: int = 0  # of one command; zero allows any number


def controlled_group(robot: Robot, kinematics: Kinematics, max_points: int = 0) -> ControlledGroup:
    """Return what execution needs to know of a planner's group."""
    limits, mimics = kinematics.limits, {joint.name: joint.mimic for joint in robot.joints if joint.mimic}
    wraps = kinematics.kinematic_tree.periodic & np.isinf(limits.upper - limits.lower)
    return ControlledGroup(mimics, kinematics.joint_names, limits, wraps, max_points)


class Command(NamedTuple):
    """A trajectory starts on arrival. One with a `splice` has the times of the curve that it replaces."""

    trajectory: Trajectory | None
    splice: Splice | None = None


# The controller's topic has no stop. But the controller draws a line from wherever the arm is to a trajectory's first
# point, so a single position that is due in this many seconds, three years, holds the arm where it is.
HOLD_TIME = 1e8
HOLD = Command(None)  # the controller's own stop: stay wherever the arm is when this arrives


def all_controllers(robot: Robot, group: str, name: str, listed: Sequence[Controller]) -> tuple[Controller, ...]:
    """Return a node's controllers, the preferred first: the one of that `name`, then those `listed`.

    With none listed, `group` has the named controller or the node's own topic, and the other groups have topics too.
    """
    if listed:
        if name and name not in (names := [each.name for each in listed]):
            raise InvalidInput(unknown("controller", name, names))
        known = {joint.name for joint in robot.joints if joint.kind != "fixed"}
        for each in listed:
            if unknown_joints := [joint for joint in each.joints if joint not in known]:
                raise InvalidInput(f"controller '{each.name}' has an {unknown('joint', unknown_joints[0], known)}")
        return tuple(sorted(listed, key=lambda each: each.name != name))
    joints = robot.group_joints(group)
    found = [
        Controller(name, joints, f"{name}/joint_trajectory", f"{name}/follow_joint_trajectory")
        if name
        else Controller(OWN_TOPIC, joints, OWN_TOPIC)
    ]
    for other, own in sorted(robot.groups.items(), key=lambda item: len(item[1])):
        if (
            own
            and re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*", other)
            and all(set(own).isdisjoint(each.joints) for each in found)
        ):
            found.append(Controller(topic := f"~/{other}/joint_trajectory", own, topic))
    return tuple(found)


def have_rivals(controllers: Sequence[Controller]) -> list[Controller]:
    """Return the controllers that have a joint in common with another."""
    return [a for a in controllers if any(a is not b and not set(a.joints).isdisjoint(b.joints) for b in controllers)]


def active_first(
    controllers: Sequence[Controller], named: str, is_active: Mapping[str, bool], absent: Collection[str]
) -> tuple[Controller, ...]:
    """Return the controllers, the preferred first: the `named` one, and then those that their manager calls active.

    Next come those of which no manager says anything, unless they are `absent` from the network. Ties keep their order.
    """

    def rank(each: Controller) -> tuple[bool, ...]:
        return each.name != named, not is_active.get(each.name), each.name in is_active, each.name in absent

    return tuple(sorted(controllers, key=rank))


def sharing_none(controllers: Sequence[Controller], joints: Sequence[str]) -> list[Controller]:
    """Return the first controller for each of the joints, passing over those that clash with an earlier one."""
    chosen: list[Controller] = []
    for each in controllers:
        if set(each.joints) & set(joints) and all(set(each.joints).isdisjoint(other.joints) for other in chosen):
            chosen.append(each)
    return chosen


def serving(controllers: Sequence[Controller], trajectory: Trajectory) -> list[Controller]:
    """Return the controllers that run a trajectory between them. Those whose joints all stand are left alone."""
    names = trajectory.joint_names
    ranges = np.ptp(trajectory.positions, axis=0)
    ranges += np.abs(trajectory.velocities).max(axis=0) * np.diff(trajectory.times).max()
    moving = [name for name, extent in zip(names, ranges, strict=True) if extent > TUNING.standing_range]
    chosen = sharing_none(controllers, moving) if moving else sharing_none(controllers, names)[:1]
    needed = moving if moving or chosen else names[:1]
    if lacking := [name for name in needed if all(name not in each.joints for each in chosen)]:
        raise Failure(Status.EXECUTION_FAILED, f"no controller has {', '.join(lacking)}; name one in controllers_file")
    for each in chosen:
        if each.kind != FOLLOWS and len(moving) > 1:
            raise Failure(
                Status.EXECUTION_FAILED,
                f"'{each.name}' takes {each.kind} goals, which have no times and cannot keep step with others; "
                "move the gripper with a goal of its own",
            )
    return chosen


def share_of(
    controller: Controller, mimics: Mapping[str, Mimic], trajectory: Trajectory, others: dict[str, float]
) -> Trajectory:
    """Return a trajectory of exactly a controller's joints. Those that are not planned stay as in `others`."""
    if controller.joints == trajectory.joint_names:
        return trajectory
    factors, offsets = np.zeros((len(trajectory.joint_names), len(controller.joints))), np.zeros(len(controller.joints))
    for column, name in enumerate(controller.joints):
        source, factor, offsets[column] = (
            (m.source, m.multiplier, m.offset) if (m := mimics.get(name)) else (name, 1.0, 0.0)
        )
        if source in trajectory.joint_names:
            factors[trajectory.joint_names.index(source), column] = factor
        elif source in others:
            offsets[column] += factor * others[source]
        else:
            raise Failure(
                Status.NO_ROBOT_STATE, f"controller '{controller.name}' also has '{source}', which is not measured"
            )
    rates = trajectory.velocities @ factors, trajectory.accelerations @ factors
    return Trajectory(controller.joints, trajectory.times, trajectory.positions @ factors + offsets, *rates)


def hold_positions(
    controller: Controller, group: ControlledGroup, here: ArrayLike, others: dict[str, float]
) -> list[float]:
    """Return the positions of a controller's joints while the group stands `here`."""
    rows = np.tile(here, (2, 1))
    standing = Trajectory(group.joint_names, np.arange(2.0), rows, *np.zeros((2, *rows.shape)))
    return list(share_of(controller, group.mimics, standing, others).positions[0].tolist())
