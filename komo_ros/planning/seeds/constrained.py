"""Free paths on which constraints hold. A map that only Python can read needs this search, many edges at a time."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.probes import Probe
from komo_ros.common.arrays import Array
from komo_ros.planning.job import Job
from komo_ros.planning.seeds.held_search import held_path
from komo_ros.planning.seeds.paths import share_free
from komo_ros.planning.seeds.projection import Demand, held_by, project
from komo_ros.planning.seeds.rrt_kernel import RANGE
from komo_ros.planning.seeds.spaces import zoomed

_SHORT_STRIDE, _MOST_STRIDES = 0.1, 12
_EDGES, _FIRST_ROUNDS = 12, 40  # edges that are tried together, and such rounds in the first attempt
_JOINS = 3  # of a round's new nodes, those nearest to the other tree are walked to
_SHORTCUTS, _SHORTCUT_ROUNDS = 8, 4


class _Walk(NamedTuple):
    states: Array  # those passed, after the first
    arrived: bool


class _Walker(NamedTuple):
    """Goes from each of some states towards its end, while the demands hold and the way is free."""

    job: Job
    probe: Probe
    demands: list[Demand]

    def once(self, starts: Array, ends: Array) -> list[_Walk]:
        """Take a limited number of strides, which are all projected in one call."""
        strides = (np.linalg.norm(ends - starts, axis=1) / _SHORT_STRIDE).astype(np.int64) + 1
        lines = [
            start + np.arange(1, min(count, _MOST_STRIDES) + 1)[:, None] / count * (end - start)
            for start, end, count in zip(starts, ends, strides, strict=True)
        ]
        projected = project(self.job, self.demands, np.vstack(lines), 6)
        met, first, walks = projected.misses.max(axis=1) <= 1, 0, []
        for start, end, count, line in zip(starts, ends, strides, lines, strict=True):
            path = np.vstack([start, projected.states[first : first + len(line)]])
            good = met[first : first + len(line)] & (
                np.linalg.norm(path[1:] - path[:-1], axis=1) <= 2.5 * _SHORT_STRIDE
            )
            done, first = 0, first + len(line)
            while done < len(line) and good[done] and share_free(self.job, self.probe, path[done], path[done + 1]) == 1:
                done += 1
            arrived = done == count and np.linalg.norm(path[-1] - end) < _SHORT_STRIDE
            walks.append(_Walk(path[1 : done + 1], bool(arrived)))
        return walks

    def far(self, starts: Array, ends: Array) -> list[_Walk]:
        """Walk again and again while that gets nearer."""
        walks, at, going = [_Walk(starts[:0], False)] * len(starts), starts.copy(), list(range(len(starts)))
        while going:
            rows, going = going, []
            for row, (states, arrived) in zip(rows, self.once(at[rows], ends[rows]), strict=True):
                before, after = np.linalg.norm([at[row], states[-1] if len(states) else at[row]] - ends[row], axis=1)
                if arrived or before - after >= 0.2 * _SHORT_STRIDE:
                    walks[row], at[row] = _Walk(np.vstack([walks[row].states, states]), arrived), states[-1]
                    going += [] if arrived else [row]
        return walks


class _Tree:
    def __init__(self, roots: Array) -> None:
        self.states, self.parents = roots, [-1] * len(roots)

    def nearest(self, states: Array) -> list[int]:
        return list((np.square(self.states).sum(axis=1) - 2 * states @ self.states.T).argmin(axis=1))

    def add(self, parent: int, states: Array) -> int:
        if not len(states):
            return parent
        self.parents += [parent, *range(len(self.states), len(self.states) + len(states) - 1)]
        self.states = np.vstack([self.states, states])
        return len(self.states) - 1

    def to_root(self, node: int) -> Array:
        nodes = [node]
        while self.parents[nodes[-1]] >= 0:
            nodes.append(self.parents[nodes[-1]])
        return self.states[nodes]


def _shortened(walker: _Walker, path: Array) -> Array:
    """Try some shortcuts at once, and take the best of them that do not overlap."""
    for _ in range(_SHORTCUT_ROUNDS):
        spans = np.sort(walker.job.random.integers(len(path), size=(_SHORTCUTS, 2)))
        walks, taken = walker.far(path[spans[:, 0]], path[spans[:, 1]]), list[tuple[int, int, int]]()
        savings = np.array(
            [
                walk.arrived * (last - first - len(walk.states) - 1)
                for (first, last), walk in zip(spans, walks, strict=True)
            ]
        )
        for row in (-savings).argsort(kind="stable")[: (savings > 0).sum()]:
            if all(spans[row, 1] <= first or last <= spans[row, 0] for first, last, _ in taken):
                taken.append((spans[row, 0], spans[row, 1], row))
        for first, last, row in sorted(taken, reverse=True):
            path = np.vstack([path[: first + 1], walks[row].states, path[last:]])
    return path


def _connect(walker: _Walker, start: Array, goals: Array, attempt: int) -> Array | None:
    job = walker.job
    for some in np.split(goals, [1]) if attempt % 4 == 0 else ():
        for goal, walk in zip(some, walker.far(np.tile(start, (len(some), 1)), some), strict=True):
            if walk.arrived:
                return np.vstack([start, walk.states[:-1], goal])
    trees, box = (_Tree(start[None]), _Tree(goals)), np.array(job.sampling_box(goals, np.pi))
    for count in range(_FIRST_ROUNDS * (1 + attempt)):
        job.watch.check()
        side = count % 2 if count % 4 < 2 else int(len(trees[1].states) < len(trees[0].states))
        own, other = trees[side], trees[1 - side]
        low, high = zoomed(job, box, count // 4)[0]
        samples = job.random.uniform(low, high, (_EDGES, len(start)))
        parents = own.nearest(samples)
        ways = samples - own.states[parents]
        ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True) / RANGE, 1.0)
        walks = walker.once(own.states[parents], own.states[parents] + ways)
        nodes = [own.add(parent, walk.states) for parent, walk in zip(parents, walks, strict=True) if len(walk.states)]
        tips = own.states[nodes]
        parents = other.nearest(tips)
        rows = np.linalg.norm(other.states[parents] - tips, axis=1).argsort()[:_JOINS]
        for row, walk in zip(rows, walker.far(other.states[parents][rows], tips[rows]), strict=True):
            meeting = other.add(parents[row], walk.states)
            if walk.arrived:
                path = np.vstack([own.to_root(nodes[row])[::-1], other.to_root(meeting)])
                return _shortened(walker, path[::-1].copy() if side else path)
    return None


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
    if (held := held_by(job, demands)) is not None:
        path = held_path(job, probe, held, settled[0], settled[1:], attempt)
    else:
        path = _connect(_Walker(job, probe, demands), settled[0], settled[1:], attempt)
    if path is None:
        return None
    goal = goals[np.abs(settled[1:] - path[-1]).max(axis=1).argmin()]
    return np.vstack(
        [start, path[int(np.array_equal(start, path[0])) : len(path) - np.array_equal(goal, path[-1])], goal]
    )
