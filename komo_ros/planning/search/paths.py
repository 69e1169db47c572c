"""Collision-free paths in joint space from one state to any of several: a direct edge, or RRT-Connect and shortcutting.

A search that turns out hard goes on with two workers, which exchange their new nodes after equal amounts of work. What
they find does not depend on whether they run at once or in turn.

Shortcuts are judged by the time that the joints take. A partial one straightens only some joints, as in Geraerts and
Overmars, "Creating high-quality paths for motion planning" (2007).
"""

import contextlib
import copy
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from komo_ros.approx.data import ApproxData, for_another_thread
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import RngState, assign, mix, rng_state_from, uniform
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.search.local_planner import Projector, StateConstraint, follow_edge, project, projecting
from komo_ros.planning.search.rrt_connect import (
    RrtWorker,
    StateSpace,
    TreePair,
    copied,
    grow,
    joined_path,
    make_space,
    make_worker,
    merge_trees,
    with_room,
    zoomed,
)
from komo_ros.planning.tuning import SEARCH

_MOST_NEW_NODES = SEARCH.nodes_per_round + SEARCH.most_edge_states  # that a worker adds to one tree in a round


@inner_kernel
def _skip_vertices(approx: ApproxData, options: MotionCheckOptions, path: Array, count: int) -> int:
    """From each vertex, go straight to the last one in sight. Return the number of vertices left."""
    kept, at = 1, 0
    while at < count - 1:
        ends_blocked = at == 0 and 2 < count <= SEARCH.lookahead  # or there would have been no search
        last = min(count - 1, at + SEARCH.lookahead) - ends_blocked
        while last > at + 1 and check_motion(approx, options, path[kept - 1], path[last], 1.0) < 1.0:
            last -= 1
        assign(path[kept], path[last])
        kept, at = kept + 1, last
    return kept


@inner_kernel
def _measure(path: Array, count: int, speeds: Array, lengths: Array) -> float:
    """Write the length up to each vertex, and return the whole. The slowest joint of an edge counts twice."""
    lengths[0] = 0.0
    for i in range(1, count):
        total, most = 0.0, 0.0
        for j in range(len(speeds)):
            square = ((path[i, j] - path[i - 1, j]) / speeds[j]) ** 2
            total, most = total + square, max(most, square)
        lengths[i] = lengths[i - 1] + np.sqrt(most) + np.sqrt(total)
    return float(lengths[count - 1])


@inner_kernel
def _point_at(path: Array, lengths: Array, length: float, out: Array) -> int:
    """Write the state at a length short of the whole, and return the vertex before it."""
    i = 0
    while lengths[i + 1] <= length:
        i += 1
    mix(path[i], path[i + 1], (length - lengths[i]) / (lengths[i + 1] - lengths[i]), out)
    return i


@inner_kernel
def _straighten_some(
    vertices: Array, lengths: Array, span: tuple[float, float], rng_state: RngState, cut: Array
) -> None:
    """Fill `cut` between its two ends with the vertices, some joints of which go straight, or straighter."""
    n = cut.shape[1]
    amount = 0.2 + 0.5 * uniform(rng_state) if uniform(rng_state) < SEARCH.gentle_shortcut else 1.0
    share, sure = SEARCH.other_joints if uniform(rng_state) > SEARCH.all_joints else 1.0, int(n * uniform(rng_state))
    for j in range(n):
        straight = amount * (j == sure or uniform(rng_state) < share)
        for k in range(len(cut) - 2):
            line = cut[0, j] + (lengths[k] - span[0]) / (span[1] - span[0]) * (cut[-1, j] - cut[0, j])
            cut[k + 1, j] = vertices[k, j] + straight * (line - vertices[k, j])


@shared_kernel
def _draw_shortcut(
    path: Array, lengths: Array, partial: float, rng_state: RngState, cut: Array
) -> tuple[int, int, int, float]:
    """Write to `cut` the vertices of a shortcut between two random points of a path.

    It is a partial one with the probability `partial`. Return the count of its vertices, the path's vertex before each
    of the two points, and the path's length between them.
    """
    one = lengths[-1] * min(max(1.2 * uniform(rng_state) - 0.1, 0.0), 0.999999)  # often an end of the path
    other = lengths[-1] * uniform(rng_state) * 0.999999
    begin, end, size = min(one, other), max(one, other), 2
    first, last = _point_at(path, lengths, begin, cut[0]), _point_at(path, lengths, end, cut[1])
    if first != last and uniform(rng_state) < partial:
        size = last - first + 2
        assign(cut[size - 1], cut[1])
        _straighten_some(path[first + 1 :], lengths[first + 1 :], (begin, end), rng_state, cut[:size])
    return size, first, last, end - begin


@inner_kernel
def _follow_all(
    approx: ApproxData, options: MotionCheckOptions, projector: Projector | None, cut: Array, states: Array
) -> int:
    """Write the states along the edges between the vertices of `cut`. Return their count, or zero if one fails."""
    assign(states[0], cut[0])
    size = 1
    for k in range(1, len(cut)):
        count, arrived = follow_edge(approx, options, projector, states[size - 1], cut[k], 1.0, np.inf, states[size:])
        if not arrived:
            return 0
        size += count
    return size


@kernel
def shorten(
    approx: ApproxData,
    options: MotionCheckOptions,
    projector: Projector | None,
    vertices: Array,
    speeds: Array,
    tries: int,
    rng_state: RngState,
) -> Array:
    """Return a shorter path with the same ends, after checking up to `tries` shortcuts."""
    count, n = vertices.shape
    room = 2 * (count + tries)
    path, cut, states = np.empty((room, n)), np.empty((room, n)), np.empty((room, n))
    lengths, scratch = np.empty(room), np.empty(room)
    for i in range(count):
        assign(path[i], vertices[i])
    partial = 0.0
    if projector is None:  # under constraints every vertex is needed, and the joints cannot move on their own
        count, partial = _skip_vertices(approx, options, path, count), SEARCH.partial_shortcut
    most_work = approx.data.work[0] + SEARCH.shortcut_work * tries
    for _ in range(8 * tries):
        whole = _measure(path, count, speeds, lengths)
        if count < 3 or not tries or not whole > 0.0 or approx.data.work[0] > most_work:
            break
        size, first, last, length = _draw_shortcut(path, lengths[:count], partial, rng_state, cut)
        longest, kept = length - SEARCH.least_gain * whole, count - (last - first)
        if first == last or _measure(cut, size, speeds, scratch) > longest:
            continue
        size, tries = _follow_all(approx, options, projector, cut[:size], states[: room - kept]), tries - 1
        if size and _measure(states, size, speeds, scratch) <= longest:
            for i in range(last + 1, count):
                assign(states[size + i - last - 1], path[i])
            count = kept + size
            for i in range(first + 1, count):
                assign(path[i], states[i - first - 1])
    return path[: _skip_vertices(approx, options, path, count) if projector is None else count]


def valid_fraction(context: PlanningContext, options: MotionCheckOptions, start: Array, end: Array) -> float:
    """Return the share of a straight motion that looks free."""
    return check_motion(context.approx, options, np.array(start), np.array(end), 0.0)


def _sampling_box(context: PlanningContext, goals: Array, attempt: int) -> Array:
    """Return the limits, or where they are wide, what lies around the ends."""
    if max((spans := context.bounds[1] - context.bounds[0]).tolist()) <= SEARCH.sampling_range:
        return context.bounds[:2]
    room = np.where(np.isinf(spans), min(np.pi * (1 + attempt // 4), 30.0), SEARCH.sampling_range)
    return np.array(context.sampling_box(goals, room))


def _with_two_workers(
    context: PlanningContext,
    first: RrtWorker,
    options: MotionCheckOptions,
    projector: Projector | None,
    space: StateSpace,
    rounds: int,
) -> TreePair | None:
    """Return the trees once they have met. The second worker has a thread of its own, unless a map runs in Python."""
    rng_state = rng_state_from(int(first.rng_state[0]) ^ 1 << 63)
    second = RrtWorker(for_another_thread(first.approx), copied(first.trees, 2 * _MOST_NEW_NODES), rng_state)
    threads = 1 if projector and projector.in_python else context.clock.threads or len(os.sched_getaffinity(0))

    def in_helper(worker: RrtWorker, space: StateSpace) -> None:
        with Interruptible(context.clock.check):
            grow(worker, options, own_projector, space, SEARCH.work_per_round)

    own_projector = projector and projector._replace(workspace=copy.deepcopy(projector.workspace))
    with ThreadPoolExecutor(1, "komo-search") if threads > 1 else contextlib.nullcontext() as helper:
        for count in range(rounds):
            context.clock.check()
            now = zoomed(context, space, count)
            first, second = (
                each._replace(trees=with_room(each.trees, 2 * _MOST_NEW_NODES)) for each in (first, second)
            )
            common, other = first.trees.sizes.copy(), helper and helper.submit(in_helper, second, now)
            grow(first, options, projector, now, SEARCH.work_per_round)
            if first.trees.meeting[0] >= 0:
                return first.trees
            other.result() if other else grow(second, options, projector, now, SEARCH.work_per_round)
            if second.trees.meeting[0] >= 0:
                return second.trees
            merge_trees(first.trees, second.trees, common)
            second.trees.sizes[:] = common
            merge_trees(second.trees, first.trees, common)
    return None


def free_path(
    context: PlanningContext,
    options: MotionCheckOptions,
    start: Array,
    goals: Array,
    attempt: int,
    projector: Projector | None = None,
) -> Array | None:
    """Return the direct edge to the first goal that has one, or else a shortened path of RRT-Connect, or None.

    With a `projector`, the path keeps its constraints, which the start and the goals must meet.
    """
    approx, states = context.approx, np.empty((SEARCH.most_edge_states, len(start)))
    for goal in goals if attempt == 0 or (projector and attempt % 4 == 0) else ():
        count, arrived = follow_edge(approx, options, projector, np.array(start), np.array(goal), 1.0, np.inf, states)
        if arrived:
            return np.array([start, *states[: count - 1], goal])
    rounds, most_shortcuts = SEARCH.rounds, SEARCH.most_shortcuts
    if projector:
        rounds = SEARCH.python_rounds if projector.in_python else SEARCH.constrained_rounds
        most_shortcuts = SEARCH.most_constrained_shortcuts
    space, began = make_space(context, _sampling_box(context, goals, attempt)), int(approx.data.work[0])
    first = make_worker(context, space, start, goals, _MOST_NEW_NODES)
    grow(first, options, projector, space, SEARCH.work_alone)
    trees: TreePair | None = first.trees
    if first.trees.meeting[0] < 0:
        trees = _with_two_workers(context, first, options, projector, space, rounds * (1 + min(attempt, 20)))
    if trees is None:
        return None
    tries = min(SEARCH.shortcuts + (int(approx.data.work[0]) - began) // SEARCH.work_per_shortcut, most_shortcuts)
    path = joined_path(trees, len(start))
    return shorten(approx, options, projector, path, context.limits.velocity, tries, first.rng_state)


def _projected_ends(
    context: PlanningContext, options: MotionCheckOptions, constraints: list[StateConstraint], ends: Array
) -> Array:
    """Return the ends, projected where they meet the constraints too loosely for an edge to begin or arrive."""
    misses, ends = project(context, constraints, ends, 0).misses.max(axis=1), ends.copy()
    for row in np.flatnonzero((misses > SEARCH.met) & (misses <= 1)):
        end, moved = ends[row], project(context, constraints, ends[row, None], 8).states[0]
        if np.linalg.norm(moved - end) > SEARCH.loose_end and valid_fraction(context, options, end, moved) == 1:
            ends[row] = moved
    return ends


def constrained_path(
    context: PlanningContext,
    options: MotionCheckOptions,
    constraints: list[StateConstraint],
    start: Array,
    goals: Array,
    attempt: int,
) -> Array | None:
    """Return a free path on which the constraints hold, to within their tolerances at its two ends."""
    ends = _projected_ends(context, options, constraints, np.vstack([start, goals]))
    with projecting(context, constraints, start[None]) as projector:
        path = free_path(context, options, ends[0], ends[1:], attempt, projector)
    if path is None:
        return None
    goal = goals[np.abs(ends[1:] - path[-1]).max(axis=1).argmin()]
    first, last = int(np.array_equal(start, path[0])), len(path) - np.array_equal(goal, path[-1])
    return np.vstack([start, path[first:last], goal])
