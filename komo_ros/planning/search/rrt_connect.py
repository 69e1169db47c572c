"""RRT-Connect towards a set of goals, compiled.

An arm in a shelf gets out by drawing its hand back, which a random move of the joints almost never does. So half of
the moves carry the tip of a limb through space without turning it, and most begin at the node whose tip is nearest to
the sample's. Many of the others move only some joints.

Setting a search up: the tips of the robot's limbs, and trees that hold only their roots.
"""

import weakref
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.description.model import Robot
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import LANES
from komo_ros.jit.vectors import (
    RngState,
    Vector,
    add_scaled,
    apply,
    assign,
    inner,
    load,
    mix,
    norm,
    rng_state_from,
    scale,
    sub,
    uniform,
    vector,
)
from komo_ros.kinematics.forward import add_jacobian, forward_kinematics
from komo_ros.optim.banded import Banded, reset, solve_in_place
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.pose_ik import long_axes
from komo_ros.planning.search.tree import TreePair, add_node, bare_forest, nearest, penalize_node

# The longest edge, in radians. Were it a whole number of strides, rounding would decide how an edge is cut up, and
# the least change of a request would grow another tree.
RANGE = 0.99
_CARRIES, _BY_TIP, _PARTIAL, _SHORT, _LARGER_TREE = 0.5, 0.75, 0.6, 0.08, 0.02  # the shares of these kinds of move
_MOVING = 0.4  # share of the joints in a partial move
_SHIFT, _SIDEWAYS = 0.35, 0.6  # metres that a tip is carried, and most radians of joint motion beside that
_TURN_COST, _DAMPING = 0.1, 1e-3  # square metres for a square radian: of the tip, and of the quickest joint
_JOINT_WEARINESS, _TIP_WEARINESS = (
    0.3,
    0.02,
)  # square radians or metres that each blocked move adds to a node's distance
_WORTH_KEEPING = 0.3  # share of the way to the other tree

TIP = np.dtype([("point", "f8", (3,)), ("body", "i8")])


_MOST_TIPS = 4
_ZOOMS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_ROOM = 4.0  # metres that a long axis gains on each side, for each unit of zoom
_SLOTH, _MOST_SLOTH = 1.5, 100.0  # the power of a joint's slowness that its moves cost, and the most that they do
_LIMBS: "weakref.WeakKeyDictionary[Robot, dict[tuple[str, ...], tuple[Records, Array, Array]]]" = (
    weakref.WeakKeyDictionary()
)


class StateSpace(NamedTuple):
    """Where a search may go. A node's marks are its state, and then where each tip is."""

    box: Array  # (2, n)
    tips: Records
    metrics: Array  # (1 + tips, marks): the weights of the marks for nearness in joints, and then at each tip
    sloth: Array  # (n,): how many times as costly a move of each joint is as one of the quickest
    zoom: float = 1.0  # times the usual length of a move


class RrtWorker(NamedTuple):
    """One thread's part of a search."""

    approx: ApproxData
    forest: TreePair
    rng_state: RngState


@shared_kernel
def mark(approx: ApproxData, tips: Records, marks: Array) -> None:
    """Fill in the marks after the state."""
    n, poses = len(approx.data.state), approx.data.poses[0]
    forward_kinematics(approx.data.bodies, marks[:n], poses)
    for t in range(len(tips)):
        at = n + 3 * t
        marks[at], marks[at + 1], marks[at + 2] = apply(load(poses[tips[t].body]), vector(tips[t].point))


@lean_kernel
def add_roots(grower: RrtWorker, tips: Records, states: Array, marks: Array) -> None:
    """Give the start's tree the first state, and the goals' tree the others."""
    for i in range(len(states)):
        assign(marks[: states.shape[1]], states[i])
        mark(grower.approx, tips, marks)
        add_node(grower.forest, min(i, 1), -1, marks)


@inner_kernel
def _carry(
    approx: ApproxData, tip: Record, shift: Vector, way: Array, sloth: Array, room: tuple[Array, Banded]
) -> None:
    """Change a move from the approx's poses to the nearest one of its limb that shifts a tip, and hardly turns it."""
    (jacobian, matrix), n, poses = room, len(way), approx.data.poses[0]
    for k in range(6):
        for j in range(n):
            jacobian[k, j] = 0.0
    add_jacobian(approx.data.bodies, poses, tip.body, apply(load(poses[tip.body]), vector(tip.point)), jacobian)
    reset(matrix, 0.0)
    for i in range(n):
        for k in range(6):
            for j in range(i, n):
                matrix.band[i, j - i] += (1.0 if k < 3 else _TURN_COST) * jacobian[k, i] * jacobian[k, j]
        way[i] *= _DAMPING * sloth[i] * (matrix.band[i, 0] > 0.0)
        way[i] += jacobian[0, i] * shift[0] + jacobian[1, i] * shift[1] + jacobian[2, i] * shift[2]
        matrix.band[i, 0] += _DAMPING * sloth[i]
    solve_in_place(matrix, way)


@inline_kernel
def _shorten_to(way: Array, length: float) -> None:
    factor = min(1.0, length / (np.sqrt(inner(way, way)) + 1e-12))
    for j in range(len(way)):
        way[j] *= factor


@shared_kernel
def propose(
    grower: RrtWorker, space: StateSpace, stride: float, marks: Array, way: Array, room: tuple[Array, Banded]
) -> tuple[int, int]:
    """Return a tree, mostly the smaller, and a node of it. Begin `marks` with a state to go to from there."""
    (approx, forest, rng_state), box, n = grower, space.box, len(way)
    tree = int(forest.sizes[1] < forest.sizes[0]) ^ int(uniform(rng_state) < _LARGER_TREE)
    for j in range(n):
        marks[j] = box[0, j] + uniform(rng_state) * (box[1, j] - box[0, j])
    mark(approx, space.tips, marks)
    t, by_tip = int(uniform(rng_state) * len(space.tips)), uniform(rng_state) < _BY_TIP
    node = nearest(forest, tree, marks, space.metrics[by_tip * (1 + t)], _TIP_WEARINESS if by_tip else _JOINT_WEARINESS)
    approx.data.work[0] += 2 + forest.sizes[tree] // 512
    here, moving, sure = (
        forest.marks[tree, node],
        _MOVING if uniform(rng_state) < _PARTIAL else 1.0,
        int(n * uniform(rng_state)),
    )
    for j in range(n):
        way[j] = marks[j] - here[j] if j == sure or uniform(rng_state) < moving else 0.0
    if uniform(rng_state) < _CARRIES and space.zoom == 1.0:
        shift = sub(vector(marks[n + 3 * t :]), vector(here[n + 3 * t :]))
        noise = uniform(rng_state) - 0.5, uniform(rng_state) - 0.5, uniform(rng_state) - 0.5
        _shorten_to(way, _SIDEWAYS * uniform(rng_state))
        forward_kinematics(approx.data.bodies, here[:n], approx.data.poses[0])
        _carry(
            approx,
            space.tips[t],
            scale(add_scaled(noise, shift, 1.0 / (norm(shift) + 1e-9)), _SHIFT),
            way,
            space.sloth,
            room,
        )
    _shorten_to(way, stride * uniform(rng_state) if uniform(rng_state) < _SHORT else RANGE * space.zoom)
    for j in range(n):
        marks[j] = min(max(here[j] + way[j], min(here[j], box[0, j])), max(here[j], box[1, j]))
    return tree, node


@kernel
def grow(
    grower: RrtWorker, check_options: MotionCheckOptions, space: StateSpace, most_work: int, most_nodes: int
) -> None:
    """Extend a tree again and again, and try to reach each new node from the other.

    Stop once the trees have met, or after so much of the approx's work, or with so many nodes more.
    """
    approx, forest, n, marks = grower.approx, grower.forest, len(space.sloth), np.zeros(space.metrics.shape[1])
    q, way = marks[:n], np.empty(n)
    room = np.empty((6, n)), Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    most_work, most_nodes = approx.data.work[0] + most_work, forest.sizes[0] + forest.sizes[1] + most_nodes
    while approx.data.work[0] < most_work and forest.sizes[0] + forest.sizes[1] + 2 <= most_nodes:
        tree, parent = propose(grower, space, check_options.stride, marks, way, room)
        share = check_motion(approx, check_options, forest.marks[tree, parent, :n], q, 0.0)
        if share == 0.0:
            penalize_node(forest, tree, parent, 1.0)
            continue
        mix(forest.marks[tree, parent], q, share, q)
        mark(approx, space.tips, marks)
        node, other = add_node(forest, tree, parent, marks), 1 - tree
        parent = nearest(forest, other, marks, space.metrics[0], _JOINT_WEARINESS)
        share = check_motion(approx, check_options, forest.marks[other, parent, :n], q, _WORTH_KEEPING)
        if share == 1.0:
            forest.meeting[tree], forest.meeting[other] = node, parent
            return
        if share > _WORTH_KEEPING:
            mix(forest.marks[other, parent], q, share, q)
            mark(approx, space.tips, marks)
            add_node(forest, other, parent, marks)


def _limbs(world: CollisionWorld) -> tuple[Records, Array, Array]:
    """A tip is the middle of the links on a planned joint that carries no other. The longest limbs count."""
    bodies, links, n = (
        world.model.bodies,
        world.model.geometries[~world.model.geometries["in_scene"]],
        len(world.joint_names),
    )
    above: dict[int, list[int]] = {0: []}
    for c, (parent, variable) in list(enumerate(bodies[["parent", "variable"]].tolist()))[1:]:
        above[c] = [*above[parent], c] if variable >= 0 else above[parent]
    inner = {c for chain in above.values() for c in chain[:-1]}
    ends = sorted({chain[-1] for chain in above.values() if chain} - inner, key=lambda c: (-len(above[c]), c))[
        :_MOST_TIPS
    ]
    tips, metrics = np.zeros(len(ends), TIP), np.zeros((1 + len(ends), n + 3 * len(ends)))
    metrics[0, :n] = 1.0
    for t, c in enumerate(ends):
        centers = links["box"][links["body"] == c, 3]
        tips[t], metrics[1 + t, n + 3 * t : n + 3 * t + 3] = (centers.mean(axis=0) if len(centers) else 0.0, c), 1.0
    return tips, metrics, np.minimum((world.limits.velocity.max() / world.limits.velocity) ** _SLOTH, _MOST_SLOTH)


def space_for(context: PlanningContext, box: Array) -> StateSpace:
    """Return the space of a search that samples in `box` (2, n)."""
    known = _LIMBS.setdefault(context.world.robot, {})
    if (names := context.world.joint_names) not in known:
        known[names] = _limbs(context.world)
    return StateSpace(box, *known[names])


def zoomed(context: PlanningContext, box: Array, turn: int) -> tuple[Array, float]:
    """Return the box to sample in during one turn of a search, and the factor on the length of its moves.

    The way round a wall may lie far from both ends. So every other turn looks further out along the long axes, at
    each of several scales in rotation.
    """
    if turn % 2 == 0 or not (axes := long_axes(context)).any():
        return box, 1.0
    zoom = _ZOOMS[turn // 2 % len(_ZOOMS)]
    return np.clip(box + np.outer([-1, 1], _ROOM * zoom * axes), *context.bounds[:2]), zoom


def space_at(context: PlanningContext, space: StateSpace, turn: int) -> StateSpace:
    """Return a space as `zoomed` has it for one turn."""
    box, zoom = zoomed(context, space.box, turn)
    return space._replace(box=box, zoom=zoom)


def planted(context: PlanningContext, space: StateSpace, start: Array, goals: Array, room: int) -> RrtWorker:
    """Return trees that hold only their roots, with room for so many more nodes."""
    marks = space.metrics.shape[1]
    grower = RrtWorker(context.approx, bare_forest(len(goals) + room, marks), rng_state_from(context.draw_seed()))
    add_roots(grower, space.tips, np.concatenate([start[None], goals]), np.empty(marks))
    return grower
