"""Free paths in joint space, from one state to any of several."""

import numpy as np

from komo_ros.collision.layout import WORK_PER_CHECK
from komo_ros.collision.queries import Probe, free_share
from komo_ros.common.arrays import Array
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.projection import Demand, project
from komo_ros.planning.seeds.rrt_kernel import RANGE, grow, joined_path, plant, shorten

_CAPACITY = 4096
_FIRST_BUDGET = 150_000  # of the layout's work; a search that spends it starts afresh with more
_SHORTCUTS = 16
_SAMPLING_ROOM = 2 * np.pi
_SHORT_STRIDE, _MOST_STRIDES, _FIRST_ROUNDS = 0.1, 24, 150


def share_free(job: Job, probe: Probe, start: Array, end: Array) -> float:
    """Return the share of a straight motion that looks free."""
    return free_share(job.world.layout, probe, start, end, np.empty(len(start)))


def free_path(job: Job, probe: Probe, start: Array, goals: Array, attempt: int) -> Array | None:
    """Return the straight line to the first goal in sight, or else a shortened path of RRT-Connect."""
    layout = job.world.layout
    for goal in goals if attempt == 0 else ():
        if share_free(job, probe, start, goal) == 1:
            return np.array([start, goal])
    forest, box = plant(start, goals, _CAPACITY), np.array(job.sampling_box(goals, _SAMPLING_ROOM))
    unbounded = np.isinf(job.limits.upper - job.limits.lower)
    box[:, unbounded] = np.array(job.sampling_box(goals, min(np.pi * (1 + attempt // 4), 30.0)))[:, unbounded]
    budget = layout.work[0] + _FIRST_BUDGET * (1 + min(attempt, 20))
    seed = job.draw_seed()
    while not grow(layout, probe, forest, box, seed, layout.work[0] + WORK_PER_CHECK):
        seed = -1
        job.watch.check()
        if layout.work[0] > budget:
            return None
    return None if forest.meeting[0] < 0 else shorten(layout, probe, joined_path(forest), _SHORTCUTS, job.draw_seed())


def _walk(job: Job, probe: Probe, demands: list[Demand], start: Array, end: Array) -> tuple[Array, bool]:
    """Go towards `end` while the demands hold and the way is free. Return the states passed, and if it arrived."""
    strides = int(np.linalg.norm(end - start) / _SHORT_STRIDE) + 1
    shares = np.arange(1, min(strides, _MOST_STRIDES) + 1)[:, None] / strides
    projected, last, count = project(job, demands, start + shares * (end - start), 8), start, 0
    for state, miss in zip(projected.states, projected.misses.max(axis=1), strict=True):
        if miss > 1 or np.linalg.norm(state - last) > 2.5 * _SHORT_STRIDE or share_free(job, probe, last, state) < 1:
            break
        last, count = state, count + 1
    return projected.states[:count], count == strides and bool(np.linalg.norm(last - end) < _SHORT_STRIDE)


def _approach(job: Job, probe: Probe, demands: list[Demand], start: Array, end: Array) -> tuple[Array, bool]:
    """Walk again and again while that gets nearer."""
    passed = start[None]
    while True:
        states, arrived = _walk(job, probe, demands, passed[-1], end)
        gain = np.linalg.norm(passed[-1] - end) - np.linalg.norm(states[-1] - end) if len(states) else 0.0
        if not arrived and gain < 0.2 * _SHORT_STRIDE:
            return passed[1:], False
        passed = np.vstack([passed, states])
        if arrived:
            return passed[1:], True


class _Tree:
    def __init__(self, roots: Array) -> None:
        self.states, self.parents = roots, [-1] * len(roots)

    def nearest(self, q: Array) -> int:
        return int(np.square(self.states - q).sum(axis=1).argmin())

    def add(self, parent: int, states: Array) -> int:
        for state in states:
            self.parents.append(parent)
            self.states, parent = np.vstack([self.states, state]), len(self.states)
        return parent

    def to_root(self, node: int) -> Array:
        nodes = [node]
        while self.parents[nodes[-1]] >= 0:
            nodes.append(self.parents[nodes[-1]])
        return self.states[nodes]


def _shorten_along(job: Job, probe: Probe, demands: list[Demand], path: Array) -> Array:
    for _ in range(2 * _SHORTCUTS):
        first, last = sorted(job.random.integers(len(path), size=2))
        if last - first > 2:
            states, arrived = _approach(job, probe, demands, path[first], path[last])
            if arrived and len(states) + 1 < last - first:
                path = np.vstack([path[: first + 1], states, path[last:]])
    return path


def _settled(job: Job, probe: Probe, demands: list[Demand], ends: Array) -> Array:
    """Return the ends, moved onto the demands where they meet those too loosely for a walk to begin or arrive."""
    loose = project(job, demands, ends, 0).misses.max(axis=1)
    settled = ends.copy()
    for row in np.flatnonzero((loose > 0.1) & (loose <= 1)):
        moved = project(job, demands, ends[row, None], 8).states[0]
        if np.linalg.norm(moved - ends[row]) > 0.5 * _SHORT_STRIDE and share_free(job, probe, ends[row], moved) == 1:
            settled[row] = moved
    return settled


def constrained_path(
    job: Job, probe: Probe, demands: list[Demand], start: Array, goals: Array, attempt: int
) -> Array | None:
    """Return a free path on which the demands hold, to within their tolerances at its two ends."""
    settled = _settled(job, probe, demands, np.vstack([start, goals]))
    if (path := _search_along(job, probe, demands, settled[0], settled[1:], attempt)) is None:
        return None
    goal = goals[np.abs(settled[1:] - path[-1]).max(axis=1).argmin()]
    return np.vstack(
        [start, path[int(np.array_equal(start, path[0])) : len(path) - np.array_equal(goal, path[-1])], goal]
    )


def _search_along(
    job: Job, probe: Probe, demands: list[Demand], start: Array, goals: Array, attempt: int
) -> Array | None:
    """Task maps are Python, so this search is too, an edge at a time."""
    for goal in goals if attempt % 4 == 0 else ():
        states, arrived = _approach(job, probe, demands, start, goal)
        if arrived:
            return np.vstack([start, states[:-1], goal])
    trees, (lower, upper) = (_Tree(start[None]), _Tree(goals)), job.sampling_box(goals, np.pi)
    for count in range(_FIRST_ROUNDS * (1 + attempt)):
        job.watch.check()
        own, other, sample = trees[count % 2], trees[1 - count % 2], job.random.uniform(lower, upper)
        parent = own.nearest(sample)
        way = sample - own.states[parent]
        states, _ = _walk(
            job, probe, demands, own.states[parent], own.states[parent] + way / max(np.linalg.norm(way) / RANGE, 1.0)
        )
        if not len(states):
            continue
        node, parent = own.add(parent, states), other.nearest(states[-1])
        states, arrived = _approach(job, probe, demands, other.states[parent], states[-1])
        meeting = other.add(parent, states)
        if arrived:
            path = np.vstack([own.to_root(node)[::-1], other.to_root(meeting)])
            return _shorten_along(job, probe, demands, path[::-1].copy() if count % 2 else path)
    return None
