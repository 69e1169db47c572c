"""Free paths in joint space, from one state to any of several.

A search that turns out hard goes on as two growers, which exchange their new nodes after equal amounts of work. What
they find does not depend on whether they run at once or in turn.

Making a free path shorter, in the time that its joints take.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from komo_ros.approx.data import ApproxData, for_another_thread
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.jit.interrupt import Interruptible
from komo_ros.jit.vectors import RngState, assign, mix, rng_state_from, uniform
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.search.rrt_connect import RrtWorker, StateSpace, grow, planted, space_at, space_for
from komo_ros.planning.search.tree import TreePair, copied, joined_path, merge_trees, with_room

_SIGHT = 16  # corners ahead that are tried
_PARTIAL = 0.6  # share of the tries that keep the corners
_GENTLE, _ALL_JOINTS = 0.3, 0.15  # shares of those that go only part of the way, and that move every joint
_OTHER_JOINTS = 0.2  # share of the joints that the rest move, besides one
_GAIN = 0.004  # share of the length for which a try is worth checking
_WORK_PER_TRY = 200


_ALONE, _TURN = 8_000, 5_000  # of the approx's work: before there is a second grower, and between two exchanges
_NODES = 400  # that a grower may add in that time
_TURNS = 30  # a search that takes more starts afresh, with more
_SHORTCUTS, _MOST_SHORTCUTS, _WORK_PER_SHORTCUT = 8, 120, 25  # a path that was hard to find has more to lose
_SAMPLING_ROOM = 2 * np.pi


@inner_kernel
def _skip_corners(approx: ApproxData, check_options: MotionCheckOptions, path: Array, count: int) -> int:
    """From each corner, go straight to the last one in sight. Return the number of corners left."""
    kept, at = 1, 0
    while at < count - 1:
        last = min(count - 1, at + _SIGHT) - (at == 0 and 2 < count <= _SIGHT)  # the ends do not see each other
        while last > at + 1 and check_motion(approx, check_options, path[kept - 1], path[last], 1.0) < 1.0:
            last -= 1
        assign(path[kept], path[last])
        kept, at = kept + 1, last
    return kept


@inner_kernel
def _measure(path: Array, count: int, speeds: Array, marks: Array) -> float:
    """Write the length up to each corner, and return the whole. The slowest joint of an edge counts twice."""
    marks[0] = 0.0
    for i in range(1, count):
        total, most = 0.0, 0.0
        for j in range(len(speeds)):
            square = ((path[i, j] - path[i - 1, j]) / speeds[j]) ** 2
            total, most = total + square, max(most, square)
        marks[i] = marks[i - 1] + np.sqrt(most) + np.sqrt(total)
    return float(marks[count - 1])


@inner_kernel
def _point_at(path: Array, marks: Array, place: float, out: Array) -> int:
    """Write the state at a length short of the whole, and return the corner before it."""
    i = 0
    while marks[i + 1] <= place:
        i += 1
    mix(path[i], path[i + 1], (place - marks[i]) / (marks[i + 1] - marks[i]), out)
    return i


@inner_kernel
def _straighten_some(corners: Array, marks: Array, span: tuple[float, float], rng_state: RngState, cut: Array) -> None:
    """Fill `cut` between its two ends with the corners at `marks`, some joints of which go straight, or straighter."""
    n = cut.shape[1]
    amount = 0.2 + 0.5 * uniform(rng_state) if uniform(rng_state) < _GENTLE else 1.0
    share, sure = _OTHER_JOINTS if uniform(rng_state) > _ALL_JOINTS else 1.0, int(n * uniform(rng_state))
    for j in range(n):
        straight = amount * (j == sure or uniform(rng_state) < share)
        for k in range(len(cut) - 2):
            line = cut[0, j] + (marks[k] - span[0]) / (span[1] - span[0]) * (cut[-1, j] - cut[0, j])
            cut[k + 1, j] = corners[k, j] + straight * (line - corners[k, j])


@kernel
def shorten(
    approx: ApproxData,
    check_options: MotionCheckOptions,
    corners: Array,
    speeds: Array,
    tries: int,
    rng_state: RngState,
) -> Array:
    """Return a shorter path with the same ends. Between two random points, all joints or some go straight."""
    count, n = corners.shape
    room = count + 2 * tries
    path, cut, marks, cut_marks = np.empty((room, n)), np.empty((room, n)), np.empty(room), np.empty(room)
    for i in range(count):
        assign(path[i], corners[i])
    count, most_work = _skip_corners(approx, check_options, path, count), approx.data.work[0] + _WORK_PER_TRY * tries
    for _ in range(8 * tries):
        whole = _measure(path, count, speeds, marks)
        if count < 3 or not tries or not whole > 0.0 or approx.data.work[0] > most_work:
            break
        one, other = (
            whole * min(max(1.2 * uniform(rng_state) - 0.1, 0.0), 0.999999),
            whole * uniform(rng_state) * 0.999999,
        )
        begin, end, size = min(one, other), max(one, other), 2
        first, last = _point_at(path, marks, begin, cut[0]), _point_at(path, marks, end, cut[1])
        if first == last:
            continue
        if uniform(rng_state) < _PARTIAL:
            size = last - first + 2
            assign(cut[size - 1], cut[1])
            _straighten_some(path[first + 1 :], marks[first + 1 :], (begin, end), rng_state, cut[:size])
        if end - begin - _measure(cut, size, speeds, cut_marks) < _GAIN * whole:
            continue
        tries, edge = tries - 1, 0
        while edge < size - 1 and check_motion(approx, check_options, cut[edge], cut[edge + 1], 1.0) == 1.0:
            edge += 1
        if edge == size - 1:
            for i in range(last + 1, count):
                assign(cut[size + i - last - 1], path[i])
            count += first + size - last
            for i in range(first + 1, count):
                assign(path[i], cut[i - first - 1])
    return path[: _skip_corners(approx, check_options, path, count)]


def valid_fraction(
    context: PlanningContext, check_options: MotionCheckOptions, start: Array, end: Array, least: float = 0.0
) -> float:
    """Return the share of a straight motion that looks free. Below `least` it may be too low."""
    return check_motion(context.approx, check_options, np.array(start), np.array(end), least)


def _box(context: PlanningContext, goals: Array, attempt: int) -> Array:
    """Return the limits, or where they are wide, what lies around the ends."""
    if (spans := context.bounds[1] - context.bounds[0]).max() <= _SAMPLING_ROOM:
        return context.bounds[:2]
    room = np.where(np.isinf(spans), min(np.pi * (1 + attempt // 4), 30.0), _SAMPLING_ROOM)
    return np.array(context.sampling_box(goals, room))


def _in_pairs(
    context: PlanningContext, first: RrtWorker, check_options: MotionCheckOptions, space: StateSpace, turns: int
) -> TreePair | None:
    second = RrtWorker(
        for_another_thread(first.approx),
        copied(first.forest, 2 * _NODES),
        rng_state_from(int(first.rng_state[0]) ^ 1 << 63),
    )
    threads = context.clock.threads or len(os.sched_getaffinity(0))

    def interruptible(turn: Callable[[RrtWorker], None]) -> None:
        with Interruptible(context.clock.check):
            turn(second)

    with ThreadPoolExecutor(1, "komo-search") if threads > 1 else contextlib.nullcontext() as helper:
        for count in range(turns):
            context.clock.check()
            now = space_at(context, space, count)
            turn = functools.partial(grow, check_options=check_options, space=now, most_work=_TURN, most_nodes=_NODES)
            first, second = (each._replace(forest=with_room(each.forest, 2 * _NODES)) for each in (first, second))
            common, other = first.forest.sizes.copy(), helper and helper.submit(interruptible, turn)
            turn(first)
            if first.forest.meeting[0] >= 0:
                return first.forest
            other.result() if other else turn(second)
            if second.forest.meeting[0] >= 0:
                return second.forest
            merge_trees(first.forest, second.forest, common)
            second.forest.sizes[:] = common
            merge_trees(second.forest, first.forest, common)
    return None


def free_path(
    context: PlanningContext, check_options: MotionCheckOptions, start: Array, goals: Array, attempt: int
) -> Array | None:
    """Return the straight line to the first goal in sight, or else a shortened path of RRT-Connect."""
    for goal in goals if attempt == 0 else ():
        if valid_fraction(context, check_options, start, goal, 1.0) == 1:
            return np.array([start, goal])
    space, began = space_for(context, _box(context, goals, attempt)), int(context.approx.data.work[0])
    first = planted(context, space, start, goals, _NODES)
    grow(first, check_options, space, _ALONE, _NODES)
    forest: TreePair | None = first.forest
    if first.forest.meeting[0] < 0:
        forest = _in_pairs(context, first, check_options, space, _TURNS * (1 + min(attempt, 20)))
    if forest is None:
        return None
    tries = min(_SHORTCUTS + (int(first.approx.data.work[0]) - began) // _WORK_PER_SHORTCUT, _MOST_SHORTCUTS)
    return shorten(
        first.approx, check_options, joined_path(forest, len(start)), context.limits.velocity, tries, first.rng_state
    )
