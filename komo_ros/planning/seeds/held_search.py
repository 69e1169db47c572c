"""RRT-Connect and shortening under constraints of the built-in maps, compiled. Every edge is one projected stride."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.probes import Probe, free_share
from komo_ros.common.arrays import Array
from komo_ros.common.chance import uniform
from komo_ros.common.jit import inner_kernel, kernel, shared_kernel
from komo_ros.common.states import apart, assign, mix
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.forest import add_node, joined_path, nearest, weary, with_room
from komo_ros.planning.seeds.projection import Held, Room, room_for, settle
from komo_ros.planning.seeds.rrt_kernel import RANGE, Grower, Space, mark, propose
from komo_ros.planning.seeds.spaces import planted, space_at, space_for

_ITERATIONS, _MOST_STRIDES = 6, 400  # of one projection, and of one walk
_TURN, _TURNS = 5_000, 30  # of the approx's work between two looks at the clock, and such turns in the first attempt
_SHORTCUTS = 30


class _Walker(NamedTuple):
    probe: Probe
    held: Held
    room: Room
    steps: Array  # (_MOST_STRIDES, n): the states of the last walk


@shared_kernel
def _walk(approx: ApproxData, walker: _Walker, start: Array, end: Array, most: float) -> tuple[int, bool]:
    """Go towards `end` for at most this length, while that gets nearer. Return its steps, and whether it arrived."""
    (probe, held, room, steps), here, left = walker, start, apart(start, end)
    for count in range(len(steps)):
        q, arrives = steps[count], left <= probe.stride
        mix(here, end, 1.0 if arrives else probe.stride / left, q)
        approx.data.work[0] += 8
        if settle(approx.data.carriers, held, q, held.targets[0], _ITERATIONS, room) > 1.0:
            return count, False
        length, before, left = apart(here, q), left, apart(q, end)
        arrives, most = arrives and left < 0.5 * probe.stride, most - length
        if length > 2.0 * probe.stride or most < 0.0 or not (arrives or before - left > 0.2 * probe.stride):
            return count, False
        if free_share(approx, Probe(probe.clearance, probe.tolerance, 2.0 * probe.stride), here, q, 1.0) < 1.0:
            return count, False
        if arrives:
            return count + 1, True
        here = q
    return len(steps), False


@inner_kernel
def _add_walk(grower: Grower, space: Space, tree: int, node: int, steps: Array, marks: Array) -> int:
    for i in range(len(steps)):
        assign(marks[: steps.shape[1]], steps[i])
        mark(grower.approx, space.tips, marks)
        node = add_node(grower.forest, tree, node, marks)
    return node


@kernel
def _grow(grower: Grower, space: Space, walker: _Walker) -> None:
    approx, forest, n, marks = grower.approx, grower.forest, len(space.sloth), np.zeros(space.metrics.shape[1])
    way, room, most_work = np.empty(n), (np.empty((6, n)), walker.room.matrix), approx.data.work[0] + _TURN
    while (
        approx.data.work[0] < most_work
        and max(forest.sizes[0], forest.sizes[1]) + _MOST_STRIDES <= forest.parents.shape[1]
    ):
        tree, node = propose(grower, space, walker.probe.stride, marks, way, room)
        count = _walk(approx, walker, forest.marks[tree, node, :n], marks[:n], 2.0 * RANGE * space.zoom)[0]
        if not count:
            weary(forest, tree, node, 1.0)
            continue
        node, other = _add_walk(grower, space, tree, node, walker.steps[:count], marks), 1 - tree
        parent = nearest(forest, other, marks, space.metrics[0], 0.3)
        count, arrived = _walk(approx, walker, forest.marks[other, parent, :n], forest.marks[tree, node, :n], np.inf)
        weary(forest, other, parent, 0.0 if count else 1.0)
        parent = _add_walk(grower, space, other, parent, walker.steps[: count - arrived], marks)
        if arrived:
            forest.meeting[tree], forest.meeting[other] = node, parent
            return


@kernel
def _shortened(grower: Grower, walker: _Walker, path: Array) -> Array:
    """Walk between random states of a path, and keep what is shorter in both length and steps."""
    count = len(path)
    for _ in range(_SHORTCUTS):
        one, other = (
            min(max(int((1.2 * uniform(grower.dice) - 0.1) * count), 0), count - 1),
            int(count * uniform(grower.dice)),
        )
        first, last, length = min(one, other), max(one, other), 0.0
        for i in range(first, last):
            length += apart(path[i], path[i + 1])
        if apart(path[first], path[last]) < 0.95 * length:
            steps, arrived = _walk(grower.approx, walker, path[first], path[last], 0.97 * length)
            if arrived and steps <= last - first:
                for i in range(first + 1, count - (last - first - steps)):
                    assign(
                        path[i], walker.steps[i - first - 1] if i < first + steps else path[i - first - steps + last]
                    )
                count -= last - first - steps
    return path[:count]


def held_path(job: Job, probe: Probe, held: Held, start: Array, goals: Array, attempt: int) -> Array | None:
    """Return a free path whose states meet the constraints, as its two ends do."""
    approx, n = job.approx, len(start)
    room = room_for(len(approx.data.carriers), held.targets.shape[1], len(held.tolerances), n)
    walker = _Walker(probe, held, room, np.empty((_MOST_STRIDES, n)))
    for goal in goals if attempt % 4 == 0 else ():
        count, arrived = _walk(approx, walker, start, goal, np.inf)
        if arrived:
            return np.vstack([start, walker.steps[: count - 1], goal])
    space = space_for(job, np.array(job.sampling_box(goals, np.pi)))
    grower = planted(job, space, start, goals, 2 * _MOST_STRIDES)
    for turn in range(_TURNS * (1 + attempt)):
        job.watch.check()
        grower = grower._replace(forest=with_room(grower.forest, 2 * _MOST_STRIDES))
        _grow(grower, space_at(job, space, turn), walker)
        if grower.forest.meeting[0] >= 0:
            return _shortened(grower, walker, joined_path(grower.forest, n))
    return None
