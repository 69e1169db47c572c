"""When the rest of one running trajectory is checked again, and against what. `path_check.py` has the checks."""

import math
import operator
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from komo_ros.collision.geometry.bvh_cache import CancelCheck, is_prepared
from komo_ros.collision.scene import Scene
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.execution.events import DynamicsSchedule
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.supervisor.admission import Admission, seen_by
from komo_ros.supervisor.joined_motions import JoinedMotions, PlannedMotion
from komo_ros.supervisor.path_check import (
    PathBlocked,
    accepted_contacts,
    boxed_names,
    earliest_fault,
    first_block,
    first_overload,
    near_the_path,
    slow_shapes,
    with_placeholders,
)
from komo_ros.supervisor.reservations import Conflict, Reservation, alternatives
from komo_ros.supervisor.tuning import TUNING
from komo_ros.timing.limits import binding_dynamics
from komo_ros.trajectory.trajectory import Trajectory, sub_trajectory


class _LastCheck(NamedTuple):
    """What the path was last checked against."""

    trajectory: Trajectory
    scenes: tuple[Scene, ...]
    locked: dict[str, float]
    slow: set[Mesh | PointCloud]  # these had stand-ins
    time: float


class _MotionCheck:
    """Checks one motion against any scene. `dynamics` is the robot in the last of those, if its effort limits bind."""

    def __init__(self, motion: PlannedMotion, locked: dict[str, float]) -> None:
        self._resolved, self._parameters = motion.resolved, motion.resolved.parameters
        planned = motion.resolved.planner.world(motion.resolved.request.scene, locked)
        self.contacts = accepted_contacts(planned, self._parameters, motion.trajectory)
        self.dynamics: Dynamics | None = None

    def blocks(
        self,
        live: Scene,
        slow: set[Mesh | PointCloud],
        locked: dict[str, float],
        trajectory: Trajectory,
        since: float,
        check_cancel: Callable[[], None],
    ) -> Iterator[PathBlocked]:
        """Yield each block in the node's scene as it is found. The `slow` shapes get stand-ins."""
        planner, scene, contacts = self._resolved.planner, self._resolved.within(live), self.contacts
        world = planner.world(placeholders := with_placeholders(scene, slow), locked)
        self.dynamics = dynamics = binding_dynamics(world, self._parameters)
        if block := first_block(world, trajectory, since, check_cancel, contacts):  # this waits for no cropping
            yield _explained(block, boxed_names(scene, placeholders))
        if dynamics and (block := first_overload(world, dynamics, trajectory, since, check_cancel)):
            yield block
        if slow:
            rest = sub_trajectory(trajectory, since, trajectory.times[-1])
            cropped = near_the_path(scene, slow, world.with_rules(contacts.rules), rest)
            if block := first_block(planner.world(cropped, locked), trajectory, since, check_cancel, contacts):
                yield _explained(block, boxed_names(scene, cropped))


class RunChecks:
    """Checks the motions of one command, which has a `reservation`, whenever something has changed.

    Another group counts where it is measured. No place on its path can block this one, since the two were proven apart.
    So a block means that it has strayed, or that the scene has changed.
    """

    def __init__(
        self, admission: Admission, run: JoinedMotions, reservation: Reservation, tolerance: Callable[[], float]
    ) -> None:
        self._admission, self._run, self._reservation, self._tolerance = admission, run, reservation, tolerance
        locked = self._locked(self._others())
        self._checks = [_MotionCheck(motion, locked) for motion in run.motions]
        self._last: _LastCheck | None = None
        self.lead_in = 0.0

    def schedule(self) -> DynamicsSchedule:
        """Return the loads as they were last checked."""
        return DynamicsSchedule(tuple(check.dynamics for check in self._checks), self._run.joins)

    def _others(self) -> list[Reservation]:
        return [each for each in self._admission.leases.reservations() if each.joints != self._reservation.joints]

    def _locked(self, others: Iterable[Reservation]) -> dict[str, float]:
        locked = self._admission.states.outside(self._reservation.joints)
        for other in others:
            locked |= other.reading()
        return locked

    def blocks(self, trajectory: Trajectory, since: float, check_cancel: CancelCheck) -> Iterator[PathBlocked]:
        """Yield each block as it is found, unless the trajectory, scene and other joints are as last checked."""
        last, others, servo = self._last, self._others(), self._admission.servo
        scenes, locked, is_new = self._admission.scenes.current_and_pending(), self._locked(others), True
        if last is not None and last.trajectory is trajectory and all(map(operator.is_, last.scenes, scenes)):
            drift = TUNING.locked_joint_drift * self._tolerance()
            moved = {name for name, value in locked.items() if abs(value - last.locked.get(name, 0.0)) > drift}
            unexpected = moved.difference(servo.lease.joints if servo else (), *(each.joints for each in others))
            is_new = bool(unexpected) or any(map(is_prepared, last.slow))
            if not (is_new or (moved and time.monotonic() > last.time + TUNING.moving_check_period)):
                return
        distinct = {id(scene): scene for scene in scenes}.values()
        slow = slow_shapes([obstacle for scene in distinct for obstacle in scene.obstacles])
        self._last = _LastCheck(trajectory, scenes, locked, slow, time.monotonic())
        self._checks[0].contacts = self._checks[0].contacts._replace(lead_in=self.lead_in)
        for motion, check, part in zip(self._run.motions, self._checks, self._run.parts(trajectory), strict=True):
            where = f"in step {motion.step['step']}, " if len(self._checks) > 1 else ""
            for scene in distinct if since <= part.times[-1] else ():
                for block in check.blocks(scene, slow, locked, part, max(since, part.times[0]), check_cancel):
                    yield block._replace(why=where + block.why)
        if is_new and others:
            rest = sub_trajectory(trajectory, since, trajectory.times[-1])
            for live in distinct:
                yield from self._blocks_with(others, live, slow, locked, rest, check_cancel)

    def _blocks_with(
        self,
        others: list[Reservation],
        live: Scene,
        slow: Collection[Mesh | PointCloud],
        locked: dict[str, float],
        rest: Trajectory,
        check_cancel: CancelCheck,
    ) -> Iterator[PathBlocked]:
        """Prove again the pairs that other motions move too, as an object that another arm has been given."""
        own, whole = self._reservation, self._admission.leases.whole
        scene = with_placeholders(seen_by([own, *others], live), slow)

        def conflict_in(part: Trajectory) -> Conflict | None:
            choices = ({own: part} | {each: each.rest() for each in chosen} for chosen in alternatives(others))
            return next(filter(None, (whole.collision(scene, locked, paths, check_cancel) for paths in choices)), None)

        for other in others:
            if whole.is_disturbed(scene, own, other.joints):
                yield PathBlocked(math.inf, f"the effort limits now bind on a joint that {other.owner} loads too", ())
        if conflict := conflict_in(rest):
            free, (times, pair) = earliest_fault(conflict_in, rest, rest.times[0], rest.times[-1], conflict)
            movers = " and ".join(dict.fromkeys(each.owner for each in times if each is not own))
            yield PathBlocked(float(free), f"'{pair[0]}' may come too near to '{pair[1]}', as {movers} moves too", pair)


def _explained(block: PathBlocked, boxed: list[str]) -> PathBlocked:
    is_box = any(name in block.pair for name in boxed)
    return block._replace(why=block.why + "; a box stood in for a shape that was not prepared yet" * is_box)
