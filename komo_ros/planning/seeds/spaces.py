"""Setting a search up: the tips of the robot's limbs, and trees that hold only their roots."""

import weakref

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, Records
from komo_ros.common.chance import dice_from
from komo_ros.description.model import Robot
from komo_ros.planning.goals.long_axes import long_axes
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.forest import bare_forest
from komo_ros.planning.seeds.rrt_kernel import TIP, Grower, Space, add_roots

_MOST_TIPS = 4
_ZOOMS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_ROOM = 4.0  # metres that a long axis gains on each side, for each unit of zoom
_SLOTH, _MOST_SLOTH = 1.5, 100.0  # the power of a joint's slowness that its moves cost, and the most that they do
_LIMBS: "weakref.WeakKeyDictionary[Robot, dict[tuple[str, ...], tuple[Records, Array, Array]]]" = (
    weakref.WeakKeyDictionary()
)


def _limbs(world: World) -> tuple[Records, Array, Array]:
    """A tip is the middle of the links on a planned joint that carries no other. The longest limbs count."""
    carriers, links, n = (
        world.model.carriers,
        world.model.bodies[~world.model.bodies["in_scene"]],
        len(world.joint_names),
    )
    above: dict[int, list[int]] = {0: []}
    for c, (parent, variable) in list(enumerate(carriers[["parent", "variable"]].tolist()))[1:]:
        above[c] = [*above[parent], c] if variable >= 0 else above[parent]
    inner = {c for chain in above.values() for c in chain[:-1]}
    ends = sorted({chain[-1] for chain in above.values() if chain} - inner, key=lambda c: (-len(above[c]), c))[
        :_MOST_TIPS
    ]
    tips, metrics = np.zeros(len(ends), TIP), np.zeros((1 + len(ends), n + 3 * len(ends)))
    metrics[0, :n] = 1.0
    for t, c in enumerate(ends):
        centers = links["box"][links["carrier"] == c, 3]
        tips[t], metrics[1 + t, n + 3 * t : n + 3 * t + 3] = (centers.mean(axis=0) if len(centers) else 0.0, c), 1.0
    return tips, metrics, np.minimum((world.limits.velocity.max() / world.limits.velocity) ** _SLOTH, _MOST_SLOTH)


def space_for(job: Job, box: Array) -> Space:
    """Return the space of a search that samples in `box` (2, n)."""
    known = _LIMBS.setdefault(job.world.robot, {})
    if (names := job.world.joint_names) not in known:
        known[names] = _limbs(job.world)
    return Space(box, *known[names])


def zoomed(job: Job, box: Array, turn: int) -> tuple[Array, float]:
    """Return the box to sample in during one turn of a search, and the factor on the length of its moves.

    The way round a wall may lie far from both ends. So every other turn looks further out along the long axes, at
    each of several scales in rotation.
    """
    if turn % 2 == 0 or not (axes := long_axes(job)).any():
        return box, 1.0
    zoom = _ZOOMS[turn // 2 % len(_ZOOMS)]
    return np.clip(box + np.outer([-1, 1], _ROOM * zoom * axes), *job.bounds[:2]), zoom


def space_at(job: Job, space: Space, turn: int) -> Space:
    """Return a space as `zoomed` has it for one turn."""
    box, zoom = zoomed(job, space.box, turn)
    return space._replace(box=box, zoom=zoom)


def planted(job: Job, space: Space, start: Array, goals: Array, room: int) -> Grower:
    """Return trees that hold only their roots, with room for so many more nodes."""
    marks = space.metrics.shape[1]
    grower = Grower(job.approx, bare_forest(len(goals) + room, marks), dice_from(job.draw_seed()))
    add_roots(grower, space.tips, np.concatenate([start[None], goals]), np.empty(marks))
    return grower
