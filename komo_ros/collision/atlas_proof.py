"""Proving how far apart two links are, over all values of the one or two joints between them.

Over a patch of joint values with sides h and k, a point strays at most (A h^2 + B k^2) / 8 from the hull of its places
at the four corners, where A and B bound its acceleration under each joint alone. So the distance of the hull of a
node's four poses, less the stray, holds on the whole patch. The nodes and the patch are split, whichever is loosest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision.distance import relative_pose
from komo_ros.collision.geometry.box_tree import MOST_DEPTH
from komo_ros.collision.geometry.gjk import Convexes, gap
from komo_ros.collision.geometry.handle import pool_at
from komo_ros.collision.layout import ATLAS_CELLS, Layout
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.rates import JOINT_BOUNDS, chain_bounds
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.common.jit import inner_kernel, lean_kernel
from komo_ros.common.vectors import Transform, apply, load, norm, row, store, vector
from komo_ros.kinematics.chain import place_carriers

_LOOSENESS = 2.0  # a bound is refined while what it may have lost is more than this many times the bound
_PATCH_FIRST = 4.0  # a patch is split before a node with up to this many times its stray as slack
_STRAIGHT = 1e-3  # a slide strays by nothing, so this share of the travel counts too
_WIDE = 16  # cells; so wide a patch is not given the low bound of one place in it
_LEEWAY = 0.3
_ROUNDED_DOWN = 1.0 - 1e-6  # for single precision

# A node of each link, the patch's first cell and its size along each axis, and a normal to start from.
_TASK = np.dtype([("nodes", "i8", (2,)), ("first", "i8", (2,)), ("size", "i8", (2,)), ("normal", "f8", (3,))])


class _Room(NamedTuple):
    tasks: Records
    poses: Array  # (cells + 1, cells + 1, 4, 3): of the first shape in the second's frame, at each corner
    is_placed: NDArray[np.bool_]
    bounds: Array  # (2, C, JOINT_BOUNDS): as one joint moves by a cell in unit time, and the other stands anywhere
    descent: Array


@inner_kernel
def _corner(layout: Layout, pair: Record, atlas: Record, room: _Room, i: int, j: int) -> Transform:
    if not room.is_placed[i, j]:
        if atlas.scale[1] > 0.0:
            layout.state[atlas.joints[1]] = atlas.low[1] + j / atlas.scale[1]
        layout.state[atlas.joints[0]] = atlas.low[0] + i / atlas.scale[0]
        place_carriers(layout.carriers, layout.state, layout.poses[0])
        store(room.poses[i, j], relative_pose(layout, layout.bodies[pair.a], layout.bodies[pair.b], np.int64(0)))  # type: ignore[arg-type]
        room.is_placed[i, j] = True
    return load(room.poses[i, j])


@inner_kernel
def _claims_any(atlas: Record, task: Record) -> bool:
    for i in range(task.first[0], task.first[0] + task.size[0]):
        for j in range(task.first[1], task.first[1] + task.size[1]):
            if atlas.gaps[i, j] > 0.0:
                return True
    return False


@inner_kernel
def _lower(atlas: Record, task: Record, level: float) -> None:
    for i in range(task.first[0], task.first[0] + task.size[0]):
        for j in range(task.first[1], task.first[1] + task.size[1]):
            atlas.gaps[i, j] = min(atlas.gaps[i, j], level * _ROUNDED_DOWN if level > 2.0 * TOUCHING else 0.0)


@inner_kernel
def _stray(layout: Layout, pair: Record, node: Record, bounds: Array, room: _Room, cells: int) -> tuple[float, float]:
    """Return how far a node strays along one side of a patch, and what halving that side might gain."""
    a, b = layout.bodies[pair.a], layout.bodies[pair.b]
    lever = norm(apply(load(a.pose), row(node.box, 3))) + node.radius
    speed, acceleration, _ = chain_bounds(layout.carriers, (a.carrier, b.carrier), lever, 1.0, bounds, room.descent)
    stray = acceleration * cells * cells / 8.0
    return stray, max(stray, _STRAIGHT * speed * cells) if cells > 1 else 0.0


@lean_kernel
def _prove(layout: Layout, index: int, atlases: Records, room: _Room, enough: float, most_work: int) -> bool:
    pair, atlas, tasks, count = layout.pairs[index], atlases[0], room.tasks, 1
    a, b = layout.bodies[pair.a], layout.bodies[pair.b]
    pool_a, pool_b = pool_at(a), pool_at(b)
    while count and layout.work[0] < most_work:
        count -= 1
        task = tasks[count]
        if not _claims_any(atlas, task):
            continue
        layout.work[0] += 1
        node_a, node_b = pool_a.nodes[task.nodes[0]], pool_b.nodes[task.nodes[1]]
        i, j, height, width = task.first[0], task.first[1], task.size[0], task.size[1]
        one, along = _stray(layout, pair, node_a, room.bounds[0], room, height)
        two, across = _stray(layout, pair, node_a, room.bounds[1], room, width)
        others = (
            _corner(layout, pair, atlas, room, i + height, j),
            _corner(layout, pair, atlas, room, i, j + width),
            _corner(layout, pair, atlas, room, i + height, j + width),
        )
        convexes = Convexes(pool_a, node_a, pool_b, node_b, _corner(layout, pair, atlas, room, i, j), others, True)
        stray, slack = one + two, max(node_a.slack * (node_a.child > 0), node_b.slack * (node_b.child > 0))
        needed = min(max(stray / _LOOSENESS, slack / _LOOSENESS, enough * (max(height, width) - 1) / _WIDE), enough)
        is_last = max(along, across, slack) <= 0.0
        bounds = stray + (0.0 if is_last else needed), stray + enough, 0.1 * TOUCHING, _LEEWAY
        found, normal = gap(convexes, layout.simplex, vector(task.normal), bounds)
        if found - stray >= enough:
            continue
        if found - stray >= needed or is_last:
            _lower(atlas, task, found - stray)
            continue
        task.normal[0], task.normal[1], task.normal[2] = normal
        tasks[count + 1] = task
        other, count = tasks[count + 1], count + 2
        if slack > _PATCH_FIRST * max(along, across):
            side = int(node_a.slack * (node_a.child > 0) < slack)
            task.nodes[side] = node_b.child if side else node_a.child
            other.nodes[side] = task.nodes[side] + 1
        else:
            axis = int(across > along)
            other.size[axis] = task.size[axis] = task.size[axis] // 2
            other.first[axis] += task.size[axis]
    return count == 0


def _cell_bounds(carriers: Records, atlas: Record) -> Array:
    bounds = np.zeros((2, len(carriers), JOINT_BOUNDS))
    for axis in np.flatnonzero(atlas["scale"]):
        moved, cell = carriers["variable"] == atlas["joints"][axis], 1.0 / atlas["scale"][axis]
        ends = atlas["low"][axis] + np.array([[0.0], [ATLAS_CELLS * cell]])
        bounds[:, moved, 0] = np.abs(carriers["offset"] + carriers["multiplier"] * ends).max(axis=0)[moved]
        bounds[axis, moved, 1] = cell * np.abs(carriers["multiplier"][moved])
    return bounds


def prove_atlas(layout: Layout, index: int, atlases: Records, most_work: int) -> bool:
    """Lower the gaps of the one atlas in `atlases` until they hold for a pair, which only its joints may move.

    Return False if the layout's work reached `most_work` first. The gaps then prove nothing.
    """
    atlas, marks = atlases[0], (ATLAS_CELLS + 1, ATLAS_CELLS + 1)
    tasks = np.zeros(2 * (MOST_DEPTH + ATLAS_CELLS.bit_length()), _TASK)
    roots = [layout.bodies["root"][layout.pairs[side][index]] for side in "ab"]
    tasks[0] = roots, (0, 0), np.where(atlas["scale"], ATLAS_CELLS, 1), (0.0, 0.0, 1.0)
    bounds, descent = _cell_bounds(layout.carriers, atlas), np.empty(len(layout.carriers))
    room = _Room(tasks, np.empty((*marks, 4, 3)), np.zeros(marks, bool), bounds, descent)
    layout.state[:] = 0.0
    return _prove(layout, index, atlases, room, float(atlas["gaps"].max()), most_work)
