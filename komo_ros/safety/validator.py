"""The judge of trajectories. It reads only the published points, and knows nothing of how they were found."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.proof import FINDING, prove
from komo_ros.collision.touches import too_near
from komo_ros.collision.world import Contact, World
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.interrupt import Interruptible
from komo_ros.common.jit import lean_kernel
from komo_ros.kinematics.kinematics import Limits
from komo_ros.safety.extremes import widen
from komo_ros.safety.parting import Excuse, excuses_for, unproven_time
from komo_ros.safety.specification import MOST_CLEARANCE, Specification
from komo_ros.safety.targets import POSITION_ROUNDING
from komo_ros.safety.trajectory import Trajectory, pieces_of, start_of

_RATE_ROUNDING = 1 + 1e-6
_SIDES = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, 1.0], [-1.0, 1.0]])[:, :, None]
_AT_REST = 1e-7  # joint_trajectory_controller drops a trajectory that ends faster than 1.2e-7
_TICK = 0.999e-9  # seconds; a controller counts whole nanoseconds, and below one rounding hides the rates
_MOST_TRAVEL = 1e3  # radians between two points, which the proof takes in one go


class Verdict(NamedTuple):
    """A fault and its kind (limit, goal, task or collision), or none and the guaranteed clearance."""

    kind: str = ""
    fault: str = ""
    clearance: float = 0.0
    contact: Contact | None = None
    q: Array | None = None
    depth: float = 0.0  # of the deepest pair that may touch at an end

    @property
    def signed_clearance(self) -> float:
        """The least distance of any pair, which is negative where one may overlap."""
        return -self.depth if self.depth else self.clearance


def validate(asked: Specification, trajectory: Trajectory, pause: Pause) -> Verdict:
    """Judge a trajectory against all that was asked, given that the world's rules accept its start."""
    if fault := _end_fault(asked, trajectory):
        return Verdict("goal", fault)
    if fault := limit_fault(trajectory, asked.limits):
        return Verdict("limit", fault)
    if fault := _rest_fault(trajectory):
        return Verdict("goal", fault)
    for constraint in asked.constraints:
        with Interruptible(pause):
            fault = constraint.fault(asked.world, trajectory, pause)
        if fault:
            return Verdict("task", fault)
    excuses = excuses_for(asked.world, trajectory, pause)
    return prove_free(asked.world, trajectory, pause, asked.enough_clearance, excuses=excuses)


def _end_fault(asked: Specification, trajectory: Trajectory) -> str:
    if [part.tolist() for part in start_of(trajectory)] != [part.tolist() for part in asked.start]:
        return "it does not begin with the start state"
    if asked.duration and abs(trajectory.duration - asked.duration) > 1e-4:
        return f"it takes {trajectory.duration:.6g} s instead of {asked.duration:.6g}"
    return "" if asked.target is None else asked.target.fault(asked.world, trajectory.positions[-1])


def _rest_fault(trajectory: Trajectory) -> str:
    for rate, last in (("velocity", trajectory.velocities[-1]), ("acceleration", trajectory.accelerations[-1])):
        if any(last.tolist()) and abs(last[j := np.abs(last).argmax()]) > _AT_REST:
            return f"it does not end at rest: the last {rate} of '{trajectory.joint_names[j]}' is {last[j]:.3g}"
    return ""


def limit_fault(trajectory: Trajectory, limits: Limits) -> str:
    """Return which limit the curve breaks at any instant, or nothing."""
    pieces, lengths = pieces_of(trajectory), trajectory.times[1:] - trajectory.times[:-1]
    if not lengths[first := lengths.argmin()] >= _TICK:
        return f"points {first} and {first + 1} are {lengths[first]:.2g} s apart, which is less than a nanosecond"
    if not math.isfinite(pieces.sum()):
        return "its points are not all finite"
    lower, upper, velocity, acceleration, jerk, _ = limits
    spans = np.array([[lower, upper], [velocity, velocity], [acceleration, acceleration], [jerk, jerk]]) * _SIDES
    if not widen(spans, pieces, trajectory.times):
        return ""
    with np.errstate(invalid="ignore"):  # an endless limit leaves its span endless
        excess = np.nan_to_num(np.maximum(lower - spans[0, 0], spans[0, 1] - upper))
        shares = np.nan_to_num(np.abs(spans[1:]).max(axis=1) / (velocity, acceleration, jerk), posinf=np.inf)
    if not excess.max() <= POSITION_ROUNDING:
        return f"'{trajectory.joint_names[excess.argmax()]}' passes its position limit by {excess.max():.2g}"
    if not shares.max() <= _RATE_ROUNDING:
        order, joint = divmod(int(shares.argmax()), shares.shape[1])
        rate = ("velocity", "acceleration", "jerk")[order]
        return f"'{trajectory.joint_names[joint]}' reaches {shares.max():.4g} times its {rate} limit"
    return ""


@lean_kernel
def _longest_turn(pieces: Array, turns: NDArray[np.bool_]) -> float:
    longest = 0.0
    for s in range(len(pieces)):
        for j in range(len(turns)):
            travel = 0.0
            for k in range(5 * turns[j]):
                travel += abs(pieces[s, k + 1, j] - pieces[s, k, j])
            longest = max(longest, travel)
    return longest


def prove_free(
    world: World,
    trajectory: Trajectory,
    pause: Pause,
    enough: float = MOST_CLEARANCE,
    first_piece: int = 0,
    excuses: Sequence[Excuse] = (),
) -> Verdict:
    """Prove that no moving pair touches, given that the first state is free. FCL may veto the tightest place.

    Pairs keep the clearance that the world's rules require, except while they are excused. `pause` is called every
    few milliseconds, and may raise.
    """
    pieces = pieces_of(trajectory)
    world = world.covering(pieces, enough).with_fresh_data()  # a curve stays in the box of its control points
    travel = _longest_turn(pieces, world.skeleton.periodic)
    if travel > _MOST_TRAVEL:
        raise InvalidInput(f"a joint turns by {travel:.3g} rad between two points, and the limit is {_MOST_TRAVEL:g}")
    for excuse in excuses:
        if (time := unproven_time(world, trajectory, excuse, pause)) is not None:
            return _collision(world, trajectory, excuse.pair, time, excuse.fault)
    if excuses:
        world = world.without(world.pairs_of([excuse.pair for excuse in excuses]))
    if required := world.rules.required_clearance:
        keeps = world.model.pairs["padding"] > 0
        verdict = _prove(world.without(~keeps), trajectory, first_piece, enough, pause)
        if not verdict.kind:  # the robot's own pairs may be nearer than the scene must stay
            verdict = _prove(world.without(keeps), trajectory, first_piece, verdict.clearance + required, pause)
    else:
        verdict = _prove(world, trajectory, first_piece, enough, pause)
    return verdict._replace(clearance=0.0, depth=max(excuse.depth for excuse in excuses)) if excuses else verdict


def _collision(world: World, trajectory: Trajectory, pair: Contact, time: float, fault: str = "") -> Verdict:
    return Verdict("collision", fault or f"{too_near(world, pair)} at {time:.3g} s", 0.0, pair, trajectory.sample(time))


def _prove(world: World, trajectory: Trajectory, first_piece: int, enough: float, pause: Pause) -> Verdict:
    pieces, findings, data = pieces_of(trajectory), np.zeros(1, FINDING), world.data
    findings[0] = (enough, 0.0, -1, first_piece)
    pause()
    with Interruptible(pause):
        free = prove(data, pieces, findings)
    clearance, where, pair, _ = findings[0].tolist()
    if pair < 0:
        return Verdict(clearance=clearance)
    piece = min(int(where), len(pieces) - 1)
    begin, end = trajectory.times[piece : piece + 2].tolist()
    time = begin + (where - piece) * (end - begin)
    if free and not world.fcl_objects_to(pair, trajectory.sample(time), pause):
        return Verdict(clearance=clearance)
    return _collision(world, trajectory, world.pair_names(pair), time)
