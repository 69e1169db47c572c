"""The limits that a motion is timed within: the robot's own, lowered by what a request asks for.

They are at least as strict as those that the validator checks. A limit's *ratio* at some instant is the factor by which
all times would have to grow for the motion to just keep it there.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.limits import CartesianLimits, Scalings
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.kinematics.kinematics import Limits, dynamics_of
from komo_ros.tasks.frame_maps import FrameRateLimit, frame_rates
from komo_ros.tasks.task import Task
from komo_ros.timing.tuning import TUNING
from komo_ros.trajectory.spline import Start
from komo_ros.trajectory.usage import LimitName
from komo_ros.validation.path_checks import LinearSegmentConstraint

_RATES = {1: "speed", 2: "acceleration"}  # the field of `CartesianLimits` for each order


class FrameLimits(NamedTuple):
    """Limits on a frame, measured against `relative_to` or the root. With a `segment`, they hold only on that."""

    frame: str
    limits: CartesianLimits
    relative_to: str | None = None
    segment: LinearSegmentConstraint | None = None

    def applies(self, positions: Array) -> NDArray[np.bool_]:
        """Return where they hold, given the frame's positions (S, 3) from the start of a motion to its end."""
        if self.segment is None:
            return np.ones(len(positions), bool)
        step = -1 if self.segment.arrives else 1
        is_beyond = np.linalg.norm(positions[::step] - positions[::step][0], axis=1) >= self.segment.distance
        return np.asarray(np.cumsum(np.r_[False, is_beyond[:-1]]) == 0)[::step]


class TimingLimits(NamedTuple):
    """Limits on the joints and on named frames, with the robot that they are about and the objects that it holds."""

    world: CollisionWorld
    joints: Limits
    frames: tuple[FrameLimits, ...] = ()
    dynamics: Dynamics | None = None  # if the effort limits bind

    @property
    def need_samples(self) -> bool:
        """Whether there are any that depend on the robot's model, and so are known only at samples."""
        return bool(self.frames or self.dynamics)

    def with_frame(self, frame: str, limits: CartesianLimits) -> "TimingLimits":
        """Return these limits and those of one more frame."""
        return self._replace(frames=(*self.frames, FrameLimits(frame, limits)))

    def with_tasks(self, tasks: Iterable[Task], segments: Iterable[LinearSegmentConstraint] = ()) -> "TimingLimits":
        """Return these limits, those of the tool that hold throughout among `tasks`, and the segments' speeds."""
        rates = [(task.map, None) for task in tasks if tuple(task.window) == (0, 1)]
        frames = [
            FrameLimits(rate.frame, CartesianLimits(**{_RATES[rate.order]: rate.limit}), rate.relative_to, segment)
            for rate, segment in [*rates, *((segment.speed_limit, segment) for segment in segments)]
            if isinstance(rate, FrameRateLimit) and rate.limit < np.inf
        ]
        return self._replace(frames=(*self.frames, *frames)) if frames else self

    def sampled_ratios(self, states: Sequence[Array]) -> dict[LimitName, Array]:
        """Return the ratios (S,) of the efforts and the frames, given a whole motion's states (3, S, n)."""
        ratios: dict[LimitName, Array] = {}
        if self.dynamics is not None:
            holding = self.dynamics.torques(states[0])
            moving = self.dynamics.torques(*states) - holding  # this part falls with the square of the factor
            shares = np.abs(moving) / effort_room(self.dynamics, holding * np.sign(moving))
            ratios |= {("effort", name): np.sqrt(shares[:, j]) for j, name in enumerate(self.world.joint_names)}
        for each in self.frames:
            most = each.limits
            rates = frame_rates(self.world, each.frame, each.relative_to, states[: 2 + (most.acceleration < np.inf)])
            speed, spin, acceleration = np.linalg.norm(rates[1:], axis=2) * each.applies(rates.position)
            for kind, ratio in (
                (each.segment.name if each.segment else "tool_speed", np.maximum(speed / most.speed, spin / most.spin)),
                ("tool_acceleration", np.sqrt(acceleration / most.acceleration)),
            ):
                ratios[kind, each.frame] = np.maximum(ratios.get((kind, each.frame), 0.0), ratio / TUNING.frame_share)
        return ratios


def effort_room(dynamics: Dynamics, holding: Array) -> Array:
    """Return the torques (S, n) that are left to move with, in a direction in which `holding` is taken already."""
    return np.maximum(TUNING.effort_share * dynamics.limits - holding, TUNING.least_effort_room * dynamics.limits)


def scaled_limits(own: Limits, scalings: Scalings, start: Start | None = None) -> Limits:
    """Return the robot's limits under the scaling factors, widened so that `start` keeps them."""
    lower, upper = own.lower, own.upper
    velocity, acceleration = own.velocity * scalings.velocity_scaling, own.acceleration * scalings.acceleration_scaling
    if start is not None:
        lower, upper = np.minimum(lower, start.position), np.maximum(upper, start.position)
        if start.moving:  # a start that is too fast keeps its own speed as the limit, with room to level off
            speed, gain = np.abs(start.velocity), np.abs(start.acceleration)
            velocity = np.clip(speed + gain * scalings.ramp_time, velocity, own.velocity)
            acceleration = np.maximum(acceleration, gain)
    return Limits(lower, upper, velocity, acceleration, own.jerk, own.effort)


def efforts_bind(world: CollisionWorld, scalings: Scalings) -> bool:
    """Return whether the parameter `check_efforts` asks for the effort limits, given what is held."""
    return scalings.check_efforts == "always" or (scalings.check_efforts == "auto" and bool(world.loads))


def missing_dynamics(world: CollisionWorld) -> str:
    """Return what the robot's files lack for its efforts to be checked in full, or nothing."""
    limited = np.isfinite(world.limits.effort)
    if not limited.all():
        names = ", ".join(f"'{name}'" for name, has in zip(world.joint_names, limited, strict=True) if not has)
        return f"the robot's files give no effort limit for {names}"
    has_mass = any(link.inertia and link.inertia.mass for link in world.robot.links)
    return "" if has_mass else "the URDF gives no link a mass"


def binding_dynamics(world: CollisionWorld, scalings: Scalings) -> Dynamics | None:
    """Return the robot's dynamics with what it holds, or None if its effort limits do not bind."""
    if not efforts_bind(world, scalings):
        return None
    dynamics = dynamics_of(world, scalings.effort_scaling)
    if np.isfinite(dynamics.limits).any() and dynamics.masses["mass"].any():
        return dynamics
    if scalings.check_efforts == "always":
        raise InvalidInput(f"check_efforts is 'always', but {missing_dynamics(world)}")
    return None


def timing_limits(world: CollisionWorld, limits: Limits, scalings: Scalings) -> TimingLimits:
    """Return `limits` with a jerk so low that no joint reaches full acceleration in less than the `ramp_time`."""
    if scalings.ramp_time:
        limits = limits._replace(jerk=np.minimum(limits.jerk, limits.acceleration / scalings.ramp_time))
    return TimingLimits(world, limits, (), binding_dynamics(world, scalings))
