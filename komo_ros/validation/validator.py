"""The validator. It reads only the published points of a trajectory, and knows nothing of how they were found."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from komo_ros.collision.ccd import check_continuous, most_turn
from komo_ros.collision.contacts import Contact
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.penetration import too_near
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.jit.interrupt import Interruptible
from komo_ros.trajectory.spline import Start
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, start_of
from komo_ros.validation.efforts import Overload, peak_torques
from komo_ros.validation.limits import limit_violation
from komo_ros.validation.locked_joints import locked_carriers
from komo_ros.validation.requirements import MOST_CLEARANCE, Requirements
from komo_ros.validation.separation import ContactExemption, contact_exemptions, unproven_time

_AT_REST = 1e-7  # joint_trajectory_controller drops a trajectory that ends faster than 1.2e-7
_MOST_TRAVEL = 1e3  # radians between two points, which the continuous check takes in one go


@dataclass(frozen=True)
class Valid:
    """A trajectory that meets all its requirements. Only this module makes one."""

    trajectory: Trajectory
    signed_clearance: float  # metres that all moving pairs keep; negative where one may overlap at an end
    peak_torques: Array | None = None  # of each joint, if the effort limits bind

    @property
    def clearance(self) -> float:
        """The same, or zero if anything touches at an end."""
        return max(self.signed_clearance, 0.0)


@dataclass(frozen=True)
class Invalid:
    """The first requirement that a trajectory was found to break."""

    kind: Literal["goal", "limit", "task", "collision"]
    violation: str  # a sentence for people
    contact: Contact | None  # the pair, of a collision
    q: Array | None  # the configuration, of a collision or an overload


def validate(asked: Requirements, trajectory: Trajectory, check_cancel: CancelCheck) -> Valid | Invalid:
    """Judge a trajectory against all that was asked, given that the world's rules accept its start."""
    return _validate(asked, trajectory, check_cancel, must_rest=True)


def end_of(trajectory: Trajectory) -> Start:
    """Return the state at the last point."""
    return Start(trajectory.positions[-1], trajectory.velocities[-1], trajectory.accelerations[-1])


def validate_in_a_row(
    asked: Sequence[Requirements], trajectories: Sequence[Trajectory], check_cancel: CancelCheck
) -> Iterator[Valid | Invalid]:
    """Judge trajectories that run as one, each against its own requirements, up to the first that is invalid.

    Each must start in exactly the state in which the one before ends, and only the last must end at rest. Nothing may
    touch where two meet. None is fit to run unless all are valid.
    """
    for number, (own, trajectory) in enumerate(zip(asked, trajectories, strict=True)):
        start = end_of(trajectories[number - 1]) if number else own.start
        if number and (contact := _contact_in_motion(own.world, start.position, check_cancel)):
            yield Invalid("collision", f"where it begins, {too_near(own.world, contact)}", contact, start.position)
            return
        yield (verdict := _validate(own._replace(start=start), trajectory, check_cancel, number == len(asked) - 1))
        if isinstance(verdict, Invalid):
            return


def _contact_in_motion(world: CollisionWorld, q: Array, check_cancel: CancelCheck) -> Contact | None:
    """Return a pair that is too near at a start, even if the rules would excuse that at rest."""
    excused = world.allowed_contacts(q, check_cancel, at_start=True)
    return excused[0].pair if excused else world.contact(q, check_cancel, at_start=True)


def _validate(
    asked: Requirements, trajectory: Trajectory, check_cancel: CancelCheck, must_rest: bool
) -> Valid | Invalid:
    if violation := _end_violation(asked, trajectory):
        return Invalid("goal", violation, None, None)
    if violation := limit_violation(trajectory, asked.limits):
        return Invalid("limit", violation, None, None)
    if must_rest and (violation := _rest_violation(trajectory)):
        return Invalid("goal", violation, None, None)
    torques = asked.dynamics and peak_torques(asked.dynamics, trajectory, check_cancel=check_cancel)
    if isinstance(torques, Overload):
        words = f"at {torques.time:.3g} s, {torques.words(asked.world)}"
        return Invalid("limit", words, None, trajectory.sample(torques.time))
    carriers = asked.dynamics and locked_carriers(asked.world, asked.dynamics)
    if carriers and (violation := carriers.violation(asked.world, trajectory, check_cancel)):
        return Invalid("limit", violation, None, None)
    for constraint in asked.constraints:
        with Interruptible(check_cancel):
            violation = constraint.violation(asked.world, trajectory, check_cancel)
        if violation:
            return Invalid("task", violation, None, None)
    exemptions = contact_exemptions(asked.world, trajectory, check_cancel)
    if not must_rest:  # it may leave a contact, but not arrive at one
        exemptions = [exemption._replace(end=trajectory.times[-1]) for exemption in exemptions]
    clearance = prove_free(asked.world, trajectory, check_cancel, asked.enough_clearance, exemptions=exemptions)
    return clearance if isinstance(clearance, Invalid) else Valid(trajectory, clearance, torques)


def _end_violation(asked: Requirements, trajectory: Trajectory) -> str:
    if [part.tolist() for part in start_of(trajectory)] != [part.tolist() for part in asked.start]:
        return "it does not begin with the start state"
    if asked.duration and abs(trajectory.duration - asked.duration) > 1e-4:
        return f"it takes {trajectory.duration:.6g} s instead of {asked.duration:.6g}"
    return "" if asked.target is None else asked.target.violation(asked.world, trajectory.positions[-1])


def _rest_violation(trajectory: Trajectory) -> str:
    for rate, last in (("velocity", trajectory.velocities[-1]), ("acceleration", trajectory.accelerations[-1])):
        if any(last.tolist()) and abs(last[j := np.abs(last).argmax()]) > _AT_REST:
            return f"it does not end at rest: the last {rate} of '{trajectory.joint_names[j]}' is {last[j]:.3g}"
    return ""


def prove_free(
    world: CollisionWorld,
    trajectory: Trajectory,
    check_cancel: CancelCheck,
    enough: float = MOST_CLEARANCE,
    first_piece: int = 0,
    exemptions: Sequence[ContactExemption] = (),
) -> float | Invalid:
    """Return a signed clearance that all moving pairs provably keep, given that the first state is free, or a contact.

    Pairs keep the clearance that the world's rules require, except while they are exempt. FCL checks the tightest spot
    again, and may refuse it. `check_cancel` is called every few milliseconds, and may raise.
    """
    pieces = pieces_of(trajectory)
    world = world.unculled_for(pieces, enough).with_fresh_data()  # a curve stays in the box of its control points
    if (travel := most_turn(pieces, world.kinematic_tree.periodic)) > _MOST_TRAVEL:
        raise InvalidInput(f"a joint turns by {travel:.3g} rad between two points, and the limit is {_MOST_TRAVEL:g}")
    for exemption in exemptions:
        if (time := unproven_time(world, trajectory, exemption, check_cancel)) is not None:
            return _collision(world, trajectory, exemption.pair, time, exemption.violation)
    if exemptions:
        world = world.without(world.pairs_of([exemption.pair for exemption in exemptions]))
    if required := world.rules.required_clearance:
        keeps = world.model.pairs["padding"] > 0
        proven = _prove(world.without(~keeps), trajectory, first_piece, enough, check_cancel)
        if not isinstance(proven, Invalid):  # the robot's own pairs may be nearer than the scene must stay
            proven = _prove(world.without(keeps), trajectory, first_piece, proven + required, check_cancel)
    else:
        proven = _prove(world, trajectory, first_piece, enough, check_cancel)
    if exemptions and not isinstance(proven, Invalid):
        return -max(exemption.depth for exemption in exemptions)
    return proven


def _collision(
    world: CollisionWorld, trajectory: Trajectory, pair: Contact, time: float, violation: str = ""
) -> Invalid:
    return Invalid("collision", violation or f"{too_near(world, pair)} at {time:.3g} s", pair, trajectory.sample(time))


def _prove(
    world: CollisionWorld, trajectory: Trajectory, first_piece: int, enough: float, check_cancel: CancelCheck
) -> float | Invalid:
    pieces = pieces_of(trajectory)
    free, clearance, where, pair = check_continuous(world.data, pieces, enough, check_cancel, first_piece)
    if pair < 0:
        return clearance
    piece = min(int(where), len(pieces) - 1)
    begin, end = trajectory.times[piece : piece + 2].tolist()
    time = begin + (where - piece) * (end - begin)
    if free and not world.fcl_finds_contact(pair, trajectory.sample(time), check_cancel):
        return clearance
    return _collision(world, trajectory, world.pair_names(pair), time)
