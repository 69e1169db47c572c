"""From a request to its `PlanningContext`: the robot's group in the scene, the checked start, and the clock."""

import functools
import operator
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.fitting import approximate, fit_approximation
from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.geometry.bvh_cache import POLL, CancelCheck
from komo_ros.collision.model import ContactRules
from komo_ros.collision.penetration import SEPARATION_GAP
from komo_ros.collision.scene import Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.jit.vectors import Rng
from komo_ros.kinematics.kinematics import Kinematics, Limits, Rates
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import JointValues, Progress, Request, Result, failed
from komo_ros.tasks.task import Task
from komo_ros.timing.limits import TimingLimits, scaled_limits, timing_limits
from komo_ros.trajectory.spline import Start
from komo_ros.validation.efforts import heaviest
from komo_ros.validation.locked_joints import locked_carriers

in_batch = ContextVar("in_batch", default=False)  # a worker keeps to one thread, since the others have the other cores
SLACK = 0.04  # the optimizer's constraints are scaled so that a residual of this is harmless


class Timeout(Exception):
    """The deadline has passed."""


class RequestClock:
    """One request's deadline, cancellation, progress and times by phase. Long work calls `check` often."""

    def __init__(
        self, cancel: threading.Event | None = None, progress: Callable[[Progress], object] | None = None
    ) -> None:
        self._began = self._since = time.perf_counter()
        self._cancel, self._progress = cancel, progress
        self._phase, self._steps, self._residuals = "scene", 0, (0.0, 0.0)  # the last is the cost and the violation
        self._times: dict[str, float] = {}
        self.deadline = float("inf")
        self.threads = 1  # that the work may use; zero is as many as help

    def elapsed(self) -> float:
        """Return the seconds since the request came."""
        return time.perf_counter() - self._began

    def check(self) -> None:
        """Raise if the request was cancelled or is out of time."""
        if self._cancel is not None and self._cancel.is_set():
            raise Failure(Status.CANCELLED, f"the request was cancelled in the {self._phase} phase")
        if self.elapsed() > self.deadline:
            raise Timeout

    def phase_times(self) -> dict[str, float]:
        """Return the seconds spent in each phase so far."""
        now, phase = time.perf_counter(), self._phase
        self._times[phase], self._since = self._times.get(phase, 0.0) + now - self._since, now
        return self._times

    def enter(self, phase: str) -> None:
        """Begin a phase."""
        self.phase_times()
        self._phase = phase
        self._tell()

    def step(self, iteration: Iteration) -> None:
        """Count one step of the optimizer."""
        self._steps, self._residuals = self._steps + 1, (iteration.cost, iteration.violation)
        self._tell()

    def _tell(self) -> None:
        if self._progress is not None:
            self._progress(Progress(self._phase, self._steps, *self._residuals))
        self.check()


class StateInCollision(Failure):
    """A failure that one pair causes at one state.

    Putting a contact into words measures its depth. So a message that may never be read is given as a function.
    """

    def __init__(self, status: Status, message: str | Callable[[], str], contact: Contact, q: Array) -> None:
        super().__init__(status, message if isinstance(message, str) else "")
        self.contact, self.q, self._message = Contact(*contact), q, message

    def __str__(self) -> str:
        return self._message if isinstance(self._message, str) else self._message()


class JointOutOfLimits(Failure):
    """A failure that one joint causes. `state` has the planned joints, unless the start is all that is known."""

    def __init__(self, status: Status, message: str, joint: str, state: Mapping[str, float] | None = None) -> None:
        super().__init__(status, message)
        self.joint, self.state = joint, state


@dataclass(frozen=True, eq=False)
class PlanningContext:
    """The given facts of one motion, with the request's clock and its random generator. No stage adds to it."""

    world: CollisionWorld
    parameters: Parameters
    start: Start
    limits: Limits  # scaled, and widened to hold the start
    clock: RequestClock
    rng: Rng

    @functools.cached_property
    def approx(self) -> ApproxData:
        """The world as the search and the optimizer see it, in which a link that backs out blocks nothing."""
        world, approx = self.world, approximate(self.world)
        if world.rules.escape_depth or world.released:
            touches = world.allowed_contacts(self.start.position, self.clock.check, at_start=True)
            approx.allowances["contact_allowance"][world.pairs_of([touch.pair for touch in touches])] = SEPARATION_GAP
        return approx

    @functools.cached_property
    def timing(self) -> TimingLimits:
        """The limits to time a motion within. `ramp_time` may lower the jerk."""
        return timing_limits(self.world, self.limits, self.parameters)

    @functools.cached_property
    def bounds(self) -> Array:
        """The least and greatest position and the rates to plan within, (5, n)."""
        return np.array(self.timing.joints[:5])

    @property
    def rates(self) -> Rates:
        """The limits of velocity and acceleration."""
        return self.limits.velocity, self.limits.acceleration

    def tolerance_of(self, task: Task) -> float:
        """Return by how much, in the map's units, a constraint may be missed."""
        return task.tolerance or self.parameters.constraint_tolerance

    def allowance(self, task: Task) -> str:
        """Return a clause that names what sets a constraint's tolerance."""
        return f"{'its tolerance' if task.tolerance else 'constraint_tolerance'} is {self.tolerance_of(task):.3g}"

    def by_name(self, q: Array) -> dict[str, float]:
        """Return a configuration with its joints' names."""
        return dict(zip(self.world.joint_names, q.tolist(), strict=True))

    def time_bound(self, ends: Array) -> Array:
        """Return the seconds that no motion from rest at the start to rest at each of `ends` (..., n) can beat."""
        return self.limits.time_bound(ends - self.start.position)

    def sampling_box(self, ends: Array, room: float | Array) -> tuple[Array, Array]:
        """Return finite bounds to sample in: the limits, or `room` around the start and `ends` (K, n) if less."""
        states = np.vstack([self.start.position, ends])
        lower, upper = states.min(axis=0) - room, states.max(axis=0) + room
        return np.maximum(self.limits.lower, lower), np.minimum(self.limits.upper, upper)


def _group_hint(kinematics: Kinematics) -> str:
    """Return a clause that lists the groups, if all joints are planned for want of one."""
    groups, planned = kinematics.robot.groups, kinematics.joint_names
    if not groups or planned in groups.values():
        return ""
    return f"; with no group all joints are planned, so set group to one of: {', '.join(groups)}"


def split_values(
    kinematics: Kinematics, values: JointValues, what: str, fill: Array | None = None
) -> tuple[Array, dict[str, float]]:
    """Return the planned joints' values, and those of joints outside the group. Mimic and fixed joints are passed over.

    Planned joints that are left out take their value from `fill`, and without one are refused.
    """
    names = kinematics.joint_names
    if not isinstance(values, Mapping):
        try:
            return np.array(checks.vector(values, len(names), what)), {}
        except InvalidInput as error:
            raise InvalidInput(f"{error}{_group_hint(kinematics)}") from None
    if tuple(values) == names and all(
        type(value) is float and abs(value) <= sizes.MAGNITUDE for value in values.values()
    ):
        return np.array(list(values.values())), {}
    numbers = {name: checks.number(value, f"'{name}' in {what}") for name, value in values.items()}
    for name in [name for name in numbers if name not in names]:
        known = [joint.name for joint in kinematics.robot.joints]
        if name not in known:
            raise InvalidInput(f"{what} names an {unknown('joint', name, known)}")
    if fill is None and (missing := [name for name in names if name not in numbers]):
        raise InvalidInput(f"{what} lacks {', '.join(missing)}{_group_hint(kinematics)}")
    planned = np.array([numbers[name] if fill is None else numbers.get(name, fill[i]) for i, name in enumerate(names)])
    return planned, {name: value for name, value in numbers.items() if name in kinematics.kinematic_tree.locked}


def is_within(limits: Limits, q: Array) -> bool:
    """Return whether a configuration keeps the position limits."""
    values = q.tolist()
    return all(map(operator.le, limits.lower.tolist(), values)) and all(map(operator.ge, limits.upper.tolist(), values))


def require_within(
    kinematics: Kinematics, q: Array, tolerance: float, status: Status, what: str, *, hard: bool = False
) -> None:
    """Name the joint that is furthest past its limits, if by more than `tolerance`. With `hard`, soft ones yield."""
    lower, upper = kinematics.limits.lower, kinematics.limits.upper
    if is_within(kinematics.limits, q):
        return
    excess = np.maximum(lower - q, q - upper)
    if hard and excess.max() > tolerance:
        spans = {joint.name: joint.hard_limits for joint in kinematics.robot.joints}
        lower, upper = np.transpose([spans[name] for name in kinematics.joint_names])
        excess = np.maximum(lower - q, q - upper)
    if excess.max() > tolerance:
        j = int(excess.argmax())
        span = f"[{lower[j]:.6g}, {upper[j]:.6g}]"
        span += ", under joint_ranges" if kinematics.joint_names[j] in narrowed_joints(kinematics) else ""
        span += f", and start_tolerance is {tolerance:g}" if status == Status.START_OUT_OF_LIMITS else ""
        names = kinematics.joint_names
        message = f"{what} has '{names[j]}' at {q[j]:.6g}, {excess[j]:.2g} outside its limits {span}"
        raise JointOutOfLimits(status, message, names[j], dict(zip(names, q.tolist(), strict=True)))


def require_free(world: CollisionWorld, q: Array, status: Status, what: str, clock: RequestClock) -> None:
    """Name a pair that is nearer than the world's rules let it be at this end."""
    if contact := world.contact(q, clock.check, at_start=status == Status.START_IN_COLLISION):
        raise StateInCollision(status, f"at {what}, {contact}", contact, q)


def require_holdable(context: PlanningContext, q: Array, status: Status, what: str) -> None:
    """Name the joint that lacks the torque to hold the robot still at a state, if the effort limits bind."""
    if (dynamics := context.timing.dynamics) and (most := heaviest(dynamics, q)).torque > most.limit:
        joint = context.world.joint_names[most.joint]
        raise JointOutOfLimits(status, f"at {what}, {most.words(context.world)}", joint, context.by_name(q))
    carriers = dynamics and locked_carriers(context.world, dynamics)
    if carriers and (violation := carriers.holding_violation(context.world.kinematic_tree.locked | context.by_name(q))):
        raise Failure(status, f"at {what}, {violation}")


def within_ranges(
    world: CollisionWorld, position: Array, ranges: Mapping[str, Sequence[float]], tolerance: float
) -> CollisionWorld:
    """Return the world with its limits narrowed to a request's `joint_ranges`, which must hold the start."""
    lower, upper = world.limits.lower.copy(), world.limits.upper.copy()
    values = {**world.kinematic_tree.locked, **dict(zip(world.joint_names, position.tolist(), strict=True))}
    for name, (low, high) in ranges.items():
        if name not in values:
            raise InvalidInput(f"joint_ranges names an {unknown('joint', name, values)}")
        if not low - tolerance <= values[name] <= high + tolerance:
            message = f"the start has '{name}' at {values[name]:.6g}, outside its joint_ranges [{low:.6g}, {high:.6g}]"
            raise JointOutOfLimits(Status.START_OUT_OF_LIMITS, message, name)
        if name in world.joint_names:
            j = world.joint_names.index(name)
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
            if lower[j] > upper[j]:
                raise InvalidInput(f"the range of '{name}' in joint_ranges lies outside the joint's limits")
    return world.within(world.limits._replace(lower=lower, upper=upper))


def narrowed_joints(kinematics: Kinematics) -> list[str]:
    """Return the planned joints that may move, but whose limits a request has narrowed."""
    own = {joint.name: (joint.lower, joint.upper) for joint in kinematics.robot.joints}
    spans = zip(kinematics.joint_names, *kinematics.limits[:2], strict=True)
    return [name for name, lower, upper in spans if lower < upper and (lower, upper) != own[name]]


def rules_of(parameters: Parameters) -> ContactRules:
    """Return what the parameters say about contact."""
    return ContactRules(parameters.resting_depth, parameters.escape_depth, parameters.required_clearance)


def make_context(
    world: CollisionWorld, position: Array, request: Request, parameters: Parameters, clock: RequestClock
) -> PlanningContext:
    """Check the start, and work out the limits of this plan."""
    own, rest = world.limits, np.zeros(len(position))
    rates = []
    for what, given, limit in (
        ("velocity", request.start_velocity, own.velocity),
        ("acceleration", request.start_acceleration, own.acceleration),
    ):
        rates.append(rest if given is None else split_values(world.kinematics, given, f"the start {what}", rest)[0])
        if given is not None and (share := np.abs(rates[-1]) / limit).max() > 1 + 1e-6:
            name = world.joint_names[int(share.argmax())]
            message = f"the start {what} of '{name}' is {share.max():.3g} times its limit"
            raise JointOutOfLimits(Status.START_OUT_OF_LIMITS, message, name)
    require_within(
        world.kinematics, position, parameters.start_tolerance, Status.START_OUT_OF_LIMITS, "the start", hard=True
    )
    if request.joint_ranges:
        world = within_ranges(world, position, request.joint_ranges, parameters.start_tolerance)
    world = world.with_rules(rules_of(parameters)).unculled_for(position, 2 * parameters.collision_margin)
    require_free(world, position, Status.START_IN_COLLISION, "the start", clock)
    start = Start(position, *rates)
    limits = scaled_limits(world.limits, parameters, start)
    context = PlanningContext(world, parameters, start, limits, clock, Rng(parameters.seed))
    require_holdable(context, position, Status.START_OUT_OF_LIMITS, "the start")
    return context


class GroupModel(NamedTuple):
    """The robot as a function of some of its joints."""

    kinematics: Kinematics
    geometries: RobotGeometry

    def world(self, scene: Scene, locked: Mapping[str, float] | None, check_cancel: CancelCheck) -> CollisionWorld:
        """Return the robot in a scene, with joints outside the group at the values in `locked`."""
        kinematics = self.kinematics.holding(locked) if locked else self.kinematics
        return CollisionWorld(kinematics, self.geometries, scene, check_cancel)

    def context(self, request: Request, parameters: Parameters, clock: RequestClock) -> PlanningContext:
        """Check a request's start and scene."""
        position, locked = split_values(self.kinematics, request.start, "the start")
        return make_context(self.world(request.scene, locked, clock.check), position, request, parameters, clock)

    def failure(self, error: Exception, clock: RequestClock) -> Result:
        """Return the result of work for this group that raised."""
        if isinstance(error, StateInCollision):
            state = dict(zip(self.kinematics.joint_names, error.q.tolist(), strict=True))
            return Result(status=error.status, message=str(error), contact=error.contact, state=state)
        if isinstance(error, JointOutOfLimits):
            return Result(status=error.status, message=str(error), joint=error.joint, state=error.state)
        if isinstance(error, Timeout):
            return Result(status=Status.NO_SOLUTION, message=f"the deadline of {clock.deadline:g} s came first")
        return failed(error)


def _group(kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool) -> GroupModel:
    geometries = RobotGeometry(kinematics, skipped)
    if searches:
        fit_approximation(kinematics, geometries)
    return GroupModel(kinematics, geometries)


class GroupModels:
    """A planner's `own` group, and the others as its sequences come to need them.

    With `searches`, each also gets the collision spheres and distance tables that only planning needs.
    """

    def __init__(self, kinematics: Kinematics, skipped: Mapping[frozenset[str], str], searches: bool = False) -> None:
        self.own, self._searches = _group(kinematics, skipped, searches), searches
        self._others: dict[str, tuple[Future[GroupModel], int]] = {}  # each with the process that began to make it

    def _group_of(self, kinematics: Kinematics) -> GroupModel:
        same = kinematics.joint_names == self.own.kinematics.joint_names
        return self.own if same else _group(kinematics, self.own.geometries.skipped, self._searches)

    def named(self, name: str, check_cancel: CancelCheck) -> GroupModel:
        """Return a group of the robot, or refuse the name. A thread makes it, so `check_cancel` may end the wait."""
        making, process = self._others.get(name, (None, 0))
        # Begin anew if it failed, or if a fork left its thread behind.
        if making is None or (making.exception() if making.done() else process != os.getpid()):
            kinematics = Kinematics(self.own.kinematics.robot, name)
            maker = ThreadPoolExecutor(1, "komo-prepare")
            self._others[name] = (making := maker.submit(self._group_of, kinematics)), os.getpid()
            maker.shutdown(wait=False)
        while wait([making], POLL).not_done:
            check_cancel()
        return making.result()
