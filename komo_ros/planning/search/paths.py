"""Collision-free paths in joint space from one state to any of several: a direct edge, or RRT-Connect and shortcutting.

A search that turns out hard goes on with two workers, which exchange their new nodes after equal amounts of work. What
they find does not depend on whether they run at once or in turn.
"""

import contextlib
import copy
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from komo_ros.approx.data import for_another_thread
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import rng_state_from
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.search.local_planner import follow_edge
from komo_ros.planning.search.projection import Projector, StateConstraint, project, projecting
from komo_ros.planning.search.rrt_connect import RrtWorker, StateSpace, grow, make_space, make_worker, zoomed
from komo_ros.planning.search.shortcutting import shorten
from komo_ros.planning.search.tree import TreePair, copied, joined_path, merge_trees, with_room
from komo_ros.planning.search.tuning import TUNING

_MOST_NEW_NODES = TUNING.nodes_per_round + TUNING.most_edge_states  # that a worker adds to one tree in a round


def valid_fraction(context: PlanningContext, options: MotionCheckOptions, start: Array, end: Array) -> float:
    """Return the share of a straight motion that looks free."""
    return check_motion(context.approx, options, np.array(start), np.array(end), 0.0)


def _sampling_box(context: PlanningContext, goals: Array, attempt: int) -> Array:
    """Return the limits, or where they are wide, what lies around the ends."""
    if (spans := context.bounds[1] - context.bounds[0]).max() <= TUNING.sampling_range:
        return context.bounds[:2]
    room = np.where(np.isinf(spans), min(np.pi * (1 + attempt // 4), 30.0), TUNING.sampling_range)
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
    optimize_directly = (context.clock.threads or len(os.sched_getaffinity(0))) > 1 and not (
        projector and projector.in_python
    )

    def in_helper(worker: RrtWorker, space: StateSpace) -> None:
        with Interruptible(context.clock.check):
            grow(worker, options, own_projector, space, TUNING.work_per_round)

    own_projector = projector and projector._replace(workspace=copy.deepcopy(projector.workspace))
    with ThreadPoolExecutor(1, "komo-search") if optimize_directly else contextlib.nullcontext() as helper:
        for count in range(rounds):
            context.clock.check()
            now = zoomed(context, space, count)
            first, second = (
                each._replace(trees=with_room(each.trees, 2 * _MOST_NEW_NODES)) for each in (first, second)
            )
            common, other = first.trees.sizes.copy(), helper and helper.submit(in_helper, second, now)
            grow(first, options, projector, now, TUNING.work_per_round)
            if first.trees.meeting[0] >= 0:
                return first.trees
            other.result() if other else grow(second, options, projector, now, TUNING.work_per_round)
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
    approx, states = context.approx, np.empty((TUNING.most_edge_states, len(start)))
    for goal in goals if attempt == 0 or (projector and attempt % 4 == 0) else ():
        count, arrived = follow_edge(approx, options, projector, np.array(start), np.array(goal), 1.0, np.inf, states)
        if arrived:
            return np.vstack([start, states[: count - 1], goal])
    rounds, most_shortcuts = TUNING.rounds, TUNING.most_shortcuts
    if projector:
        rounds = TUNING.python_rounds if projector.in_python else TUNING.constrained_rounds
        most_shortcuts = TUNING.most_constrained_shortcuts
    space, began = make_space(context, _sampling_box(context, goals, attempt)), int(approx.data.work[0])
    first = make_worker(context, space, start, goals, _MOST_NEW_NODES)
    grow(first, options, projector, space, TUNING.work_alone)
    trees: TreePair | None = first.trees
    if first.trees.meeting[0] < 0:
        trees = _with_two_workers(context, first, options, projector, space, rounds * (1 + min(attempt, 20)))
    if trees is None:
        return None
    tries = min(TUNING.shortcuts + (int(approx.data.work[0]) - began) // TUNING.work_per_shortcut, most_shortcuts)
    path = joined_path(trees, len(start))
    return shorten(approx, options, projector, path, context.limits.velocity, tries, first.rng_state)


def _projected_ends(
    context: PlanningContext, options: MotionCheckOptions, constraints: list[StateConstraint], ends: Array
) -> Array:
    """Return the ends, projected where they meet the constraints too loosely for an edge to begin or arrive."""
    misses, ends = project(context, constraints, ends, 0).misses.max(axis=1), ends.copy()
    for row in np.flatnonzero((misses > TUNING.met) & (misses <= 1)):
        end, moved = ends[row], project(context, constraints, ends[row, None], 8).states[0]
        if np.linalg.norm(moved - end) > TUNING.loose_end and valid_fraction(context, options, end, moved) == 1:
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
