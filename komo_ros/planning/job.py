"""A request once its names are resolved and its start is checked."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.proxies import approximate
from komo_ros.collision.depth import PLAY
from komo_ros.collision.rules import ContactRules
from komo_ros.collision.world import Contact, World
from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.chance import Chance
from komo_ros.common.errors import Failure, InvalidInput, Status, unknown
from komo_ros.kinematics.kinematics import Kinematics, Limits
from komo_ros.kinematics.travel_time import Rates
from komo_ros.motion.spline import Start
from komo_ros.motion.task import Task
from komo_ros.planning.goal_kinds import JointValues
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request
from komo_ros.planning.watch import Watch

SLACK = 0.04  # the optimizer's constraints are scaled so that a residual of this is harmless


class Blocked(Failure):
    """A failure that one pair causes at one state.

    Putting a contact into words measures its depth. So a message that may never be read is given as a function.
    """

    def __init__(self, status: Status, message: str | Callable[[], str], contact: Contact, q: Array) -> None:
        super().__init__(status, message if isinstance(message, str) else "")
        self.contact, self.q, self._message = Contact(*contact), q, message

    def __str__(self) -> str:
        return self._message if isinstance(self._message, str) else self._message()


@dataclass(frozen=True, eq=False)
class Job:
    """The given facts of one motion, with the request's clock and its source of chance. No stage adds to it."""

    world: World
    parameters: Parameters
    start: Start
    limits: Limits  # scaled, and widened to hold the start
    watch: Watch
    chance: Chance

    @functools.cached_property
    def approx(self) -> ApproxData:
        """The world as the search and the optimizer see it, in which a link that backs out blocks nothing."""
        world, approx = self.world, approximate(self.world)
        if world.rules.escape_depth or world.released:
            touches = world.allowed_touches(self.start.position, self.watch.check, at_start=True)
            approx.allowances["give"][world.pairs_of([touch.pair for touch in touches])] = PLAY
        return approx

    @functools.cached_property
    def bounds(self) -> Array:
        """The least and greatest position and the rates to plan within, (5, n). `ramp_time` may lower the jerk."""
        limits, ramp = self.limits, self.parameters.ramp_time
        jerk = np.minimum(limits.jerk, limits.acceleration / ramp) if ramp else limits.jerk
        return np.array([limits.lower, limits.upper, limits.velocity, limits.acceleration, jerk])

    @property
    def rates(self) -> Rates:
        """The limits of velocity and acceleration."""
        return self.limits.velocity, self.limits.acceleration

    @property
    def random(self) -> np.random.Generator:
        """The request's generator."""
        return self.chance.generator

    def tolerance_of(self, task: Task) -> float:
        """Return by how much, in the map's units, a constraint may be missed."""
        return task.tolerance or self.parameters.constraint_tolerance

    def allowance(self, task: Task) -> str:
        """Return a clause that names what sets a constraint's tolerance."""
        return f"{'its tolerance' if task.tolerance else 'constraint_tolerance'} is {self.tolerance_of(task):.3g}"

    def by_name(self, q: Array) -> dict[str, float]:
        """Return a configuration with its joints' names."""
        return dict(zip(self.world.joint_names, q.tolist(), strict=True))

    def draw_seed(self) -> int:
        """Return a seed for a kernel's own generator."""
        return self.chance.draw_seed()

    def time_bound(self, ends: Array) -> Array:
        """Return the seconds that no motion from rest at the start to rest at each of `ends` (..., n) can beat."""
        return self.limits.time_bound(ends - self.start.position)

    def sampling_box(self, ends: Array, room: float | Array) -> tuple[Array, Array]:
        """Return finite bounds to sample in: the limits, or `room` around the start and `ends` (K, n) if less."""
        states = np.vstack([self.start.position, ends])
        return np.maximum(self.limits.lower, states.min(axis=0) - room), np.minimum(
            self.limits.upper, states.max(axis=0) + room
        )


def split_values(
    kinematics: Kinematics, values: JointValues, what: str, fill: Array | None = None
) -> tuple[Array, dict[str, float]]:
    """Return the planned joints' values, and those of joints outside the group. Mimic and fixed joints are passed over.

    Planned joints that are left out take their value from `fill`, and without one are refused.
    """
    names = kinematics.joint_names
    if not isinstance(values, Mapping):
        return np.array(checks.vector(values, len(names), what)), {}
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
        raise InvalidInput(f"{what} lacks {', '.join(missing)}")
    planned = np.array([numbers[name] if fill is None else numbers.get(name, fill[i]) for i, name in enumerate(names)])
    return planned, {name: value for name, value in numbers.items() if name in kinematics.skeleton.held}


def is_within(limits: Limits, q: Array) -> bool:
    """Return whether a configuration keeps the position limits."""
    each = zip(limits.lower.tolist(), q.tolist(), limits.upper.tolist(), strict=True)
    return all(lower <= value <= upper for lower, value, upper in each)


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
        span += f", and start_tolerance is {tolerance:g}" if status == Status.START_OUT_OF_LIMITS else ""
        raise Failure(
            status, f"{what} has '{kinematics.joint_names[j]}' at {q[j]:.6g}, {excess[j]:.2g} outside its limits {span}"
        )


def require_free(world: World, q: Array, status: Status, what: str, watch: Watch) -> None:
    """Name a pair that is nearer than the world's rules let it be at this end."""
    if contact := world.contact(q, watch.check, at_start=status == Status.START_IN_COLLISION):
        raise Blocked(status, f"at {what}, {contact}", contact, q)


def rules_of(parameters: Parameters) -> ContactRules:
    """Return what the parameters say about contact."""
    return ContactRules(parameters.resting_depth, parameters.escape_depth, parameters.required_clearance)


def _ruled_world(world: World, position: Array, parameters: Parameters, watch: Watch) -> World:
    """Return the world under the request's rules, or refuse the start."""
    world = world.under(rules_of(parameters)).covering(position, 2 * parameters.collision_margin)
    require_free(world, position, Status.START_IN_COLLISION, "the start", watch)
    return world


def make_job(world: World, position: Array, request: Request, parameters: Parameters, watch: Watch) -> Job:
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
            raise Failure(
                Status.START_OUT_OF_LIMITS, f"the start {what} of '{name}' is {share.max():.3g} times its limit"
            )
    require_within(
        world.kinematics, position, parameters.start_tolerance, Status.START_OUT_OF_LIMITS, "the start", hard=True
    )
    world = _ruled_world(world, position, parameters, watch)
    acceleration, velocity = (
        own.acceleration * parameters.acceleration_scaling,
        own.velocity * parameters.velocity_scaling,
    )
    if rates[0] is not rest or rates[1] is not rest:
        # A start that is faster than the scaled limits keeps its own speed as the limit, with room to level off.
        acceleration = np.maximum(acceleration, np.abs(rates[1]))
        velocity = np.clip(np.abs(rates[0]) + np.abs(rates[1]) * parameters.ramp_time, velocity, own.velocity)
    limits = Limits(np.minimum(own.lower, position), np.maximum(own.upper, position), velocity, acceleration, *own[4:])
    return Job(world, parameters, Start(position, *rates), limits, watch, Chance(parameters.seed))
