"""The judge of trajectories. It reads only the published points, and knows nothing of how they were found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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
from komo_ros.safety.limits import limit_fault
from komo_ros.safety.parting import Excuse, excuses_for, unproven_time
from komo_ros.safety.specification import MOST_CLEARANCE, Specification
from komo_ros.safety.trajectory import Trajectory, pieces_of, start_of

_AT_REST = 1e-7  # joint_trajectory_controller drops a trajectory that ends faster than 1.2e-7
_MOST_TRAVEL = 1e3  # radians between two points, which the proof takes in one go


@dataclass(frozen=True)
class Valid:
    """A trajectory that meets all its requirements. Only `validate` makes one."""

    trajectory: Trajectory
    signed_clearance: float  # metres that all moving pairs keep; negative where one may overlap at an end

    @property
    def clearance(self) -> float:
        """The same, or zero if anything touches at an end."""
        return max(self.signed_clearance, 0.0)


@dataclass(frozen=True)
class Invalid:
    """The first requirement that a trajectory was found to break."""

    kind: Literal["goal", "limit", "task", "collision"]
    fault: str  # a sentence for people
    contact: Contact | None  # of a collision: the pair, and the configuration
    q: Array | None


def validate(asked: Specification, trajectory: Trajectory, pause: Pause) -> Valid | Invalid:
    """Judge a trajectory against all that was asked, given that the world's rules accept its start."""
    if fault := _end_fault(asked, trajectory):
        return Invalid("goal", fault, None, None)
    if fault := limit_fault(trajectory, asked.limits):
        return Invalid("limit", fault, None, None)
    if fault := _rest_fault(trajectory):
        return Invalid("goal", fault, None, None)
    for constraint in asked.constraints:
        with Interruptible(pause):
            fault = constraint.fault(asked.world, trajectory, pause)
        if fault:
            return Invalid("task", fault, None, None)
    excuses = excuses_for(asked.world, trajectory, pause)
    clearance = prove_free(asked.world, trajectory, pause, asked.enough_clearance, excuses=excuses)
    return clearance if isinstance(clearance, Invalid) else Valid(trajectory, clearance)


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
) -> float | Invalid:
    """Return a signed clearance that all moving pairs provably keep, given that the first state is free, or a contact.

    Pairs keep the clearance that the world's rules require, except while they are excused. FCL may veto the tightest
    place. `pause` is called every few milliseconds, and may raise.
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
        if not isinstance(verdict, Invalid):  # the robot's own pairs may be nearer than the scene must stay
            verdict = _prove(world.without(keeps), trajectory, first_piece, verdict + required, pause)
    else:
        verdict = _prove(world, trajectory, first_piece, enough, pause)
    return -max(excuse.depth for excuse in excuses) if excuses and not isinstance(verdict, Invalid) else verdict


def _collision(world: World, trajectory: Trajectory, pair: Contact, time: float, fault: str = "") -> Invalid:
    return Invalid("collision", fault or f"{too_near(world, pair)} at {time:.3g} s", pair, trajectory.sample(time))


def _prove(world: World, trajectory: Trajectory, first_piece: int, enough: float, pause: Pause) -> float | Invalid:
    pieces, findings, data = pieces_of(trajectory), np.zeros(1, FINDING), world.data
    findings[0] = (enough, 0.0, -1, first_piece)
    pause()
    with Interruptible(pause):
        free = prove(data, pieces, findings)
    clearance, where, pair, _ = findings[0].tolist()
    if pair < 0:
        return float(clearance)
    piece = min(int(where), len(pieces) - 1)
    begin, end = trajectory.times[piece : piece + 2].tolist()
    time = begin + (where - piece) * (end - begin)
    if free and not world.fcl_objects_to(pair, trajectory.sample(time), pause):
        return float(clearance)
    return _collision(world, trajectory, world.pair_names(pair), time)
