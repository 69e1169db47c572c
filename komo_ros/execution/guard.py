"""The scene's part in a running motion: where the rest of it is blocked, and the request for a way round.

This takes time that grows with the scene, so it runs beside the follower, and no stop waits for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.collision.world import World
from komo_ros.planning.goal_kinds import JointGoal, PoseGoal
from komo_ros.planning.request import Request
from komo_ros.safety.curve import stretch
from komo_ros.safety.trajectory import Trajectory
from komo_ros.safety.validator import prove_free

_ENOUGH_CLEARANCE = 1e-4
_PRECISION = 0.02  # seconds
_REPLANNING = 2.0  # seconds; no fork is further ahead


class Block(NamedTuple):
    """A trajectory is proven free only up to `place`."""

    place: float
    why: str


def first_block(world: World, trajectory: Trajectory, since: float, pause: Callable[[], None]) -> Block | None:
    """Return where a trajectory, from the place `since` on, first touches something."""
    rest = stretch(trajectory, since, trajectory.times[-1])
    if contact := world.contact(rest.positions[0]):
        return Block(since, str(contact))
    if not (why := prove_free(world, rest, pause, _ENOUGH_CLEARANCE).fault):
        return None
    free, blocked = float(rest.times[0]), float(rest.times[-1])
    while blocked - free > _PRECISION:
        middle = (free + blocked) / 2
        if fault := prove_free(world, stretch(trajectory, free, middle), pause, _ENOUGH_CLEARANCE).fault:
            blocked, why = middle, fault
        else:
            free = middle
    return Block(free, why)


def from_fork(
    request: Request, head: Trajectory, running: Trajectory, scene: Scene, held: Mapping[str, float]
) -> Request:
    """Return the request for the same goal, from the moving state that `head` ends in."""
    # A joint goal may leave joints out, which then end where the first plan started.
    goal = request.goal if isinstance(request.goal, PoseGoal) else JointGoal(running.positions[-1])
    return replace(
        request,
        start={**held, **dict(zip(head.joint_names, head.positions[-1].tolist(), strict=True))},
        goal=goal,
        scene=scene,
        start_velocity=head.velocities[-1],
        start_acceleration=head.accelerations[-1],
        parameters={**request.parameters, "duration": 0.0, "deadline": _REPLANNING},
    )
