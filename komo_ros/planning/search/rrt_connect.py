"""RRT-Connect towards a set of goals (Kuffner and LaValle, 2000), compiled, with moves for narrow places.

Tree 0 is the start's and tree 1 the goals'. The nearest node is found by a linear scan, in SIMD lanes, over blocks of
W nodes.

An arm in a shelf gets out by drawing its hand back, which a random move of the joints almost never does. So half of
the moves are task-space extensions, which shift an end effector without turning it, and most begin at the node whose
end effector is nearest to the sample's. Many move only some joints. A node whose moves are blocked is chosen less.
"""

import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray, Record, Records
from komo_ros.description.model import Robot
from komo_ros.ik.dls import NormalEquations, add_row, clear, damp, make_equations, solve_step
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, lean_kernel, shared_kernel
from komo_ros.jit.simd import LANES, Number, below, first_lane, lanes_from, set_lanes_from, simd_function
from komo_ros.jit.vectors import (
    RngState,
    Vector,
    add_scaled,
    apply,
    assign,
    inner,
    load,
    norm,
    rng_state_from,
    scale,
    sub,
    uniform,
    vector,
)
from komo_ros.kinematics.tree import add_jacobian, forward_kinematics
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.pose_ik import long_axes
from komo_ros.planning.search.local_planner import Projector, follow_edge
from komo_ros.planning.tuning import SEARCH

_FAR = 1e15
_WIDTH = 4 * LANES
END_EFFECTOR = np.dtype([("point", "f8", (3,)), ("body", "i8")])

_BY_GROUP: "weakref.WeakKeyDictionary[Robot, dict[tuple[str, ...], tuple[Records, Array, Array]]]" = (
    weakref.WeakKeyDictionary()
)


class TreePair(NamedTuple):
    """A node has M features: its state, and then whatever else it is looked up by."""

    features: Array  # (2, capacity, M)
    blocks: NDArray[np.float32]  # (2, capacity / W, M + 2, W): the features again, the penalty, and scratch
    parents: IntArray  # (2, capacity); a root's is -1
    sizes: IntArray  # (2,)
    meeting: IntArray  # (2,): the node of each tree where they met, or -1


@shared_kernel
def add_node(trees: TreePair, tree: int, parent: int, features: Array) -> int:
    """Return the new node. There must be room for it."""
    node = trees.sizes[tree]
    block, lane = trees.blocks[tree, node // _WIDTH], node % _WIDTH
    for j in range(len(features) + 1 if lane == 0 else 0):
        for k in range(_WIDTH):
            block[j, k] = _FAR
    for j in range(len(features)):
        block[j, lane] = trees.features[tree, node, j] = features[j]
    block[len(features), lane], trees.parents[tree, node] = 0.0, parent
    trees.sizes[tree] += 1
    return int(node)


@inline_kernel
def penalize_node(trees: TreePair, tree: int, node: int, amount: float) -> None:
    """Make a node seem further from all samples."""
    trees.blocks[tree, node // _WIDTH, trees.features.shape[2], node % _WIDTH] += amount


@simd_function
def _scaled_row(block: Array, j: int, factor: float) -> tuple[Number, ...]:
    return tuple(factor * lanes_from(block, (j, k)) for k in range(0, _WIDTH, LANES))


@simd_function
def _plus_squares(
    totals: tuple[Number, ...], block: Array, j: int, feature: float, weight: float
) -> tuple[Number, ...]:
    gaps = [lanes_from(block, (j, k)) - feature for k in range(0, _WIDTH, LANES)]
    return tuple(total + weight * gap * gap for total, gap in zip(totals, gaps, strict=True))


@simd_function
def _note_nearer(totals: tuple[Number, ...], least: float, block: Array, j: int) -> int:
    """Write the totals to a row, and return a bit for each that is below `least`."""
    bits = 0
    for k in reversed(range(len(totals))):
        set_lanes_from(block, (j, k * LANES), totals[k])
        bits = bits * (1 << LANES) + below(totals[k], least)
    return bits


@shared_kernel
def nearest(trees: TreePair, tree: int, features: Array, weights: Array, penalty_weight: float) -> int:
    """Return the node with the least sum of its weighted squared distance, and its penalty times `penalty_weight`."""
    best, least, count = 0, np.inf, len(features)
    for b in range((trees.sizes[tree] + _WIDTH - 1) // _WIDTH):
        block = trees.blocks[tree, b]
        totals = _scaled_row(block, count, penalty_weight)
        for j in range(count):
            if weights[j] != 0.0:
                totals = _plus_squares(totals, block, j, features[j], weights[j])
        lanes = _note_nearer(totals, least, block, count + 1)
        while lanes:
            if block[count + 1, first_lane(lanes)] < least:
                best, least = b * _WIDTH + first_lane(lanes), block[count + 1, first_lane(lanes)]
            lanes &= lanes - 1
    return best


def empty_trees(capacity: int, features: int) -> TreePair:
    """Return two trees with no nodes."""
    blocks = capacity // _WIDTH + 1
    parts = np.empty((2, blocks * _WIDTH, features)), np.empty((2, blocks, features + 2, _WIDTH), np.float32)
    return TreePair(*parts, np.empty((2, blocks * _WIDTH), np.int64), np.zeros(2, np.int64), np.array([-1, -1]))


@lean_kernel
def merge_trees(trees: TreePair, other: TreePair, common: IntArray) -> None:
    """Add the nodes of another pair, whose first nodes are `common` to both. They are numbered on from this one's."""
    for tree in range(2):
        shift = trees.sizes[tree] - common[tree]
        for node in range(common[tree], other.sizes[tree]):
            parent = other.parents[tree, node]
            new = add_node(trees, tree, parent + shift * (parent >= common[tree]), other.features[tree, node])
            penalize_node(trees, tree, new, other.blocks[tree, node // _WIDTH, other.features.shape[2], node % _WIDTH])


def with_room(trees: TreePair, room: int) -> TreePair:
    """Return the same trees, with room for so many more nodes in each."""
    size = max(trees.sizes.tolist())
    return trees if size + room <= trees.parents.shape[1] else copied(trees, size + 2 * room)


def copied(trees: TreePair, room: int) -> TreePair:
    """Return a copy that has room for so many more nodes in each tree."""
    copy = empty_trees(max(trees.sizes.tolist()) + room, trees.features.shape[2])
    merge_trees(copy, trees, np.zeros(2, np.int64))
    return copy


@kernel
def joined_path(trees: TreePair, n: int) -> Array:
    """Return the states from the start to a goal, once the trees have met."""
    lengths = np.zeros(2, np.int64)
    for tree in range(2):
        node = trees.meeting[tree]
        while node >= 0:
            node, lengths[tree] = trees.parents[tree, node], lengths[tree] + 1
    path = np.empty((lengths[0] + lengths[1], n))
    for tree in range(2):
        node = trees.meeting[tree]
        for depth in range(lengths[tree]):
            assign(path[lengths[0] + depth if tree else lengths[0] - 1 - depth], trees.features[tree, node])
            node = trees.parents[tree, node]
    return path


class StateSpace(NamedTuple):
    """Where a search may go. A node's features are its state, and then the position of each end effector."""

    box: Array  # (2, n), to sample in
    end_effectors: Records
    metrics: Array  # (1 + end effectors, features): the weights for nearness in joint space, and then at each of those
    joint_weights: Array  # (n,): how many times as costly a move of each joint is as one of the quickest
    zoom: float = 1.0  # times the usual length of a move


class RrtWorker(NamedTuple):
    """One thread's part of a search."""

    approx: ApproxData
    trees: TreePair
    rng_state: RngState


@inner_kernel
def _place_end_effectors(approx: ApproxData, end_effectors: Records, features: Array) -> None:
    """Fill in the features after the state."""
    n, poses = len(approx.data.state), approx.data.poses[0]
    forward_kinematics(approx.data.bodies, features[:n], poses)
    for e in range(len(end_effectors)):
        at, effector = n + 3 * e, end_effectors[e]
        features[at], features[at + 1], features[at + 2] = apply(load(poses[effector.body]), vector(effector.point))


@shared_kernel
def _add_states(worker: RrtWorker, space: StateSpace, tree: int, parent: int, states: Array, features: Array) -> int:
    """Add a chain of nodes below `parent`, which is -1 for a root. Return the last, and leave it in `features`."""
    for i in range(len(states)):
        assign(features[: states.shape[1]], states[i])
        _place_end_effectors(worker.approx, space.end_effectors, features)
        parent = add_node(worker.trees, tree, parent, features)
    return parent


@lean_kernel
def _add_roots(worker: RrtWorker, space: StateSpace, states: Array, features: Array) -> None:
    """Give the start's tree the first state, and the goals' tree the others."""
    for i in range(len(states)):
        _add_states(worker, space, min(i, 1), -1, states[i : i + 1], features)


@inner_kernel
def _extend_in_task_space(
    approx: ApproxData, effector: Record, shift: Vector, move: Array, joint_weights: Array, equations: NormalEquations
) -> None:
    """Change a move from the poses in `approx` to the nearest one that shifts an end effector and hardly turns it."""
    jacobian, poses = equations.jacobian, approx.data.poses[0]
    clear(equations)
    point = apply(load(poses[effector.body]), vector(effector.point))
    add_jacobian(approx.data.bodies, poses, effector.body, point, jacobian)
    for k in range(3):
        for j in range(len(move)):
            jacobian[3 + k, j] *= np.sqrt(SEARCH.turn_cost)
        add_row(equations, jacobian[k], shift[k])
        add_row(equations, jacobian[3 + k], 0.0)
    for j in range(len(move)):
        in_limb = equations.matrix.band[j, 0] > 0.0
        damp(equations, j, SEARCH.task_space_damping * joint_weights[j], move[j] * in_limb)
    solve_step(equations)
    assign(move, equations.step)


@inline_kernel
def _shorten_to(move: Array, length: float) -> None:
    factor = min(1.0, length / (np.sqrt(inner(move, move)) + 1e-12))
    for j in range(len(move)):
        move[j] *= factor


@shared_kernel
def _propose(
    worker: RrtWorker, space: StateSpace, resolution: float, features: Array, move: Array, equations: NormalEquations
) -> tuple[int, int]:
    """Return a tree, mostly the smaller, and a node of it. Begin `features` with a state to go to from there."""
    (approx, trees, rng_state), box, n = worker, space.box, len(move)
    tree = int(trees.sizes[1] < trees.sizes[0]) ^ int(uniform(rng_state) < SEARCH.larger_tree)
    for j in range(n):
        features[j] = box[0, j] + uniform(rng_state) * (box[1, j] - box[0, j])
    _place_end_effectors(approx, space.end_effectors, features)
    e = int(uniform(rng_state) * len(space.end_effectors))
    if uniform(rng_state) < SEARCH.by_end_effector:
        node = nearest(trees, tree, features, space.metrics[1 + e], SEARCH.end_effector_penalty)
    else:
        node = nearest(trees, tree, features, space.metrics[0], SEARCH.joint_penalty)
    approx.data.work[0] += 2 + trees.sizes[tree] // 512
    moving = SEARCH.moving_joints if uniform(rng_state) < SEARCH.partial_move else 1.0
    here, sure = trees.features[tree, node], int(n * uniform(rng_state))
    for j in range(n):
        move[j] = features[j] - here[j] if j == sure or uniform(rng_state) < moving else 0.0
    if uniform(rng_state) < SEARCH.task_space_move and space.zoom == 1.0:
        toward = sub(vector(features[n + 3 * e :]), vector(here[n + 3 * e :]))
        noise = uniform(rng_state) - 0.5, uniform(rng_state) - 0.5, uniform(rng_state) - 0.5
        shift = scale(add_scaled(noise, toward, 1.0 / (norm(toward) + 1e-9)), SEARCH.task_space_shift)
        _shorten_to(move, SEARCH.task_space_noise * uniform(rng_state))
        forward_kinematics(approx.data.bodies, here[:n], approx.data.poses[0])
        _extend_in_task_space(approx, space.end_effectors[e], shift, move, space.joint_weights, equations)
    is_short = uniform(rng_state) < SEARCH.short_move
    _shorten_to(move, resolution * uniform(rng_state) if is_short else SEARCH.longest_edge * space.zoom)
    for j in range(n):
        features[j] = min(max(here[j] + move[j], min(here[j], box[0, j])), max(here[j], box[1, j]))
    return tree, node


@kernel
def grow(
    worker: RrtWorker, options: MotionCheckOptions, projector: Projector | None, space: StateSpace, work: int
) -> None:
    """Run one round: extend a tree again and again, and try to connect the other to each new node.

    Stop once the trees have met, or after so much `work`, or with the nodes of a round added.
    """
    approx, trees, n, features = worker.approx, worker.trees, len(space.joint_weights), np.zeros(space.metrics.shape[1])
    q, move, equations, states = features[:n], np.empty(n), make_equations(n), np.empty((SEARCH.most_edge_states, n))
    most_work, most_nodes = approx.data.work[0] + work, trees.sizes[0] + trees.sizes[1] + SEARCH.nodes_per_round
    longest = 2.0 * SEARCH.longest_edge * space.zoom
    while approx.data.work[0] < most_work and trees.sizes[0] + trees.sizes[1] + 2 <= most_nodes:
        tree, node = _propose(worker, space, options.resolution, features, move, equations)
        count, _ = follow_edge(approx, options, projector, trees.features[tree, node, :n], q, 0.0, longest, states)
        if not count:
            penalize_node(trees, tree, node, 1.0)
            continue
        node, other = _add_states(worker, space, tree, node, states[:count], features), 1 - tree
        parent = nearest(trees, other, features, space.metrics[0], SEARCH.joint_penalty)
        start = trees.features[other, parent, :n]
        count, arrived = follow_edge(approx, options, projector, start, q, SEARCH.worth_keeping, np.inf, states)
        parent = _add_states(worker, space, other, parent, states[: count - arrived], features)
        if arrived:
            trees.meeting[tree], trees.meeting[other] = node, parent
            return


def _describe_group(world: CollisionWorld) -> tuple[Records, Array, Array]:
    """Return the end effectors, the metrics and the joint weights of a `StateSpace`.

    An end effector is the middle of the links on a planned joint that moves no other. The longest limbs count.
    """
    links, n = world.model.geometries[~world.model.geometries["in_scene"]], len(world.joint_names)
    above: dict[int, list[int]] = {0: []}
    for c, (parent, variable) in list(enumerate(world.model.bodies[["parent", "variable"]].tolist()))[1:]:
        above[c] = [*above[parent], c] if variable >= 0 else above[parent]
    outermost = {chain[-1] for chain in above.values() if chain} - {c for chain in above.values() for c in chain[:-1]}
    ends = sorted(outermost, key=lambda c: (-len(above[c]), c))[: SEARCH.most_end_effectors]
    end_effectors, metrics = np.zeros(len(ends), END_EFFECTOR), np.zeros((1 + len(ends), n + 3 * len(ends)))
    metrics[0, :n] = 1.0
    for e, c in enumerate(ends):
        centers = links["box"][links["body"] == c, 3]
        end_effectors[e] = centers.mean(axis=0) if len(centers) else 0.0, c
        metrics[1 + e, n + 3 * e : n + 3 * e + 3] = 1.0
    slowness = world.limits.velocity.max() / world.limits.velocity
    return end_effectors, metrics, np.minimum(slowness**SEARCH.slowness_power, SEARCH.most_joint_weight)


def make_space(context: PlanningContext, box: Array) -> StateSpace:
    """Return the space of a search that samples in `box` (2, n)."""
    known = _BY_GROUP.setdefault(context.world.robot, {})
    if (names := context.world.joint_names) not in known:
        known[names] = _describe_group(context.world)
    return StateSpace(box, *known[names])


def zoomed(context: PlanningContext, space: StateSpace, round_number: int) -> StateSpace:
    """Return the space for one round of a search.

    The way round a wall may lie far from both ends. So every other round looks further out along any long sliding
    joints, with longer moves, at each of several scales in rotation.
    """
    if round_number % 2 == 0 or not (axes := long_axes(context)).any():
        return space
    zoom = SEARCH.zooms[round_number // 2 % len(SEARCH.zooms)]
    box = np.clip(space.box + np.outer([-1, 1], SEARCH.zoom_range * zoom * axes), *context.bounds[:2])
    return space._replace(box=box, zoom=zoom)


def make_worker(context: PlanningContext, space: StateSpace, start: Array, goals: Array, room: int) -> RrtWorker:
    """Return a worker whose trees hold only their roots, with room for so many more nodes."""
    features = np.empty(space.metrics.shape[1])
    trees = empty_trees(len(goals) + room, len(features))
    worker = RrtWorker(context.approx, trees, rng_state_from(context.rng.draw_seed()))
    _add_roots(worker, space, np.concatenate([start[None], goals]), features)
    return worker
