"""The scene's part in a running motion: where the rest of it is blocked, and the request for a way round.

This takes time that grows with the scene, so it runs beside the follower, and no stop waits for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.rules import ContactRules
from komo_ros.collision.touches import too_near
from komo_ros.collision.world import World
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.goal_kinds import JointGoal, PoseGoal
from komo_ros.planning.job import rules_of
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.request import Request
from komo_ros.safety.curve import stretch
from komo_ros.safety.parting import Excuse, excuses_for
from komo_ros.safety.trajectory import Trajectory, pieces_of
from komo_ros.safety.validator import Invalid, prove_free

_ENOUGH_CLEARANCE = 1e-4
_PRECISION = 0.02  # seconds
_ROUNDING = 1e-6  # seconds
_REPLANNING = 2.0  # seconds; no fork is further ahead


class Block(NamedTuple):
    """A trajectory is proven free only up to `place`."""

    place: float
    why: str


class Terms(NamedTuple):
    """What a motion was accepted under: the request's rules, and the pairs that touch at its ends."""

    rules: ContactRules = ContactRules()
    touching: frozenset[frozenset[str]] = frozenset()
    lead_in: float = 0.0  # seconds that were put before it, to reach its start from where the arm stood


_NO_TERMS = Terms()


def terms_of(planned: World, parameters: Parameters, trajectory: Trajectory) -> Terms:
    """Return the terms of a trajectory that is valid in the world `planned`."""
    world, (first, last) = planned.under(rules_of(parameters)), trajectory.positions[[0, -1]]
    touches = world.allowed_touches(first, at_start=True) + world.allowed_touches(last)
    return Terms(world.rules, frozenset(frozenset(touch.pair) for touch in touches))


def _excuses(world: World, trajectory: Trajectory, terms: Terms, pause: Callable[[], None]) -> list[Excuse]:
    """Prove the known touches anew, since what is touched may have moved. No other touch is excused."""
    if not terms.touching:
        return []
    planned = stretch(trajectory, terms.lead_in + _ROUNDING, trajectory.times[-1])
    known = [excuse for excuse in excuses_for(world, planned, pause) if frozenset(excuse.pair) in terms.touching]
    return [each if each.begin > planned.times[0] else each._replace(begin=trajectory.times[0]) for each in known]


def first_block(
    world: World, trajectory: Trajectory, since: float, pause: Callable[[], None], terms: Terms = _NO_TERMS
) -> Block | None:
    """Return where a trajectory, from the place `since` on, first comes nearer to something than its terms allow."""
    world = world.under(terms.rules).covering(pieces_of(trajectory), _ENOUGH_CLEARANCE)
    rest, excuses = stretch(trajectory, since, trajectory.times[-1]), _excuses(world, trajectory, terms, pause)
    others = world.without(world.pairs_of([excuse.pair for excuse in excuses])) if excuses else world
    if contact := others.contact(rest.positions[0], pause):
        return Block(since, too_near(world, contact))
    if not isinstance(proof := prove_free(world, rest, pause, _ENOUGH_CLEARANCE, excuses=excuses), Invalid):
        return None
    free, blocked, why = float(rest.times[0]), float(rest.times[-1]), proof.fault
    while blocked - free > _PRECISION:
        middle = (free + blocked) / 2
        part = stretch(trajectory, free, middle)
        if isinstance(proof := prove_free(world, part, pause, _ENOUGH_CLEARANCE, excuses=excuses), Invalid):
            blocked, why = middle, proof.fault
        else:
            free = middle
    return Block(free, why)


def _rest_of(goal: PoseGoal, kinematics: Kinematics, head: Trajectory) -> PoseGoal:
    """Return a goal less the part of its depart that `head` has done."""
    if goal.depart is None:
        return goal
    way = kinematics.frame(goal.frame, head.positions).position
    left = goal.depart.distance - float(np.linalg.norm(way - way[0], axis=1).max())
    return replace(goal, depart=replace(goal.depart, distance=left) if left > 0 else None)


def from_fork(world: World, request: Request, head: Trajectory, running: Trajectory) -> Request:
    """Return the request for the same goal, from the moving state that `head` ends in."""
    # A joint goal may leave joints out, which then end where the first plan started.
    goal = (
        _rest_of(request.goal, world.kinematics, head)
        if isinstance(request.goal, PoseGoal)
        else JointGoal(running.positions[-1])
    )
    return replace(
        request,
        start={**world.skeleton.held, **dict(zip(head.joint_names, head.positions[-1].tolist(), strict=True))},
        goal=goal,
        scene=world.scene,
        start_velocity=head.velocities[-1],
        start_acceleration=head.accelerations[-1],
        parameters={**request.parameters, "duration": 0.0, "deadline": _REPLANNING},
    )
