"""RRT-Connect towards a set of goals, and shortcutting, compiled."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.layout import Layout
from komo_ros.collision.queries import Probe, free_share, state_is_free
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import kernel, lean_kernel

# The longest edge, in radians. Were it a whole number of strides, rounding would decide how an edge is cut up, and
# the least change of a request would grow another tree.
RANGE = 0.99
_DOMAIN = 4.0  # a node that was blocked attracts only samples this near


class Forest(NamedTuple):
    """The start's tree (0) and the goals' tree (1). A root's parent is -1."""

    states: Array  # (2, capacity, n)
    parents: IntArray  # (2, capacity)
    domains: Array  # (2, capacity)
    sizes: IntArray  # (2,)
    meeting: IntArray  # (2,): the node of each tree where they met, or -1


def plant(start: Array, goals: Array, capacity: int) -> Forest:
    """Return trees that hold only their roots."""
    states = np.empty((2, capacity, len(start)))
    states[0, 0], states[1, : len(goals)] = start, goals
    return Forest(
        states, np.full((2, capacity), -1), np.full((2, capacity), np.inf), np.array([1, len(goals)]), np.full(2, -1)
    )


def joined_path(forest: Forest) -> Array:
    """Return the states from the start to a goal, once the trees have met."""
    halves = []
    for tree in range(2):
        nodes = [int(forest.meeting[tree])]
        while forest.parents[tree, nodes[-1]] >= 0:
            nodes.append(int(forest.parents[tree, nodes[-1]]))
        halves.append(forest.states[tree, nodes])
    return np.concatenate([halves[0][::-1], halves[1]])


@lean_kernel
def _nearest(states: Array, q: Array) -> tuple[int, float]:
    best, least = 0, np.inf
    for i in range(len(states)):
        total = 0.0
        for j in range(len(q)):
            total += (states[i, j] - q[j]) ** 2
        if total < least:
            best, least = i, total
    return best, np.sqrt(least)


@lean_kernel
def _mix(a: Array, b: Array, share: float, out: Array) -> None:
    for j in range(len(out)):
        out[j] = a[j] + share * (b[j] - a[j])


@lean_kernel
def _add_node(forest: Forest, tree: int, parent: int, towards: Array, share: float) -> int:
    node = forest.sizes[tree]
    _mix(forest.states[tree, parent], towards, share, forest.states[tree, node])
    forest.parents[tree, node] = parent
    forest.sizes[tree] += 1
    return int(node)


@kernel
def grow(layout: Layout, probe: Probe, forest: Forest, box: Array, seed: int, most_work: int) -> bool:
    """Grow the smaller tree towards samples in `box` (2, n), and the other towards what that added.

    Return True once the trees have met or are full, and False when the layout's work passes `most_work`. A
    negative `seed` goes on with the samples of this thread's last call, so that where it paused changes nothing.
    """
    if seed >= 0:
        np.random.seed(seed)
    n = box.shape[1]
    sample, scratch = np.empty(n), np.empty(n)
    while layout.work[0] <= most_work:
        if max(forest.sizes[0], forest.sizes[1]) == forest.states.shape[1]:
            return True
        tree = int(forest.sizes[1] < forest.sizes[0]) ^ int(np.random.random() < 0.1)
        for j in range(n):
            sample[j] = box[0, j] + np.random.random() * (box[1, j] - box[0, j])
        parent, distance = _nearest(forest.states[tree, : forest.sizes[tree]], sample)
        layout.work[0] += 1 + forest.sizes[tree] // 64
        if distance > forest.domains[tree, parent] and np.random.random() < 0.9:
            continue
        length = RANGE if np.random.random() < 0.7 else probe.stride * np.random.random()
        _mix(forest.states[tree, parent], sample, min(1.0, length / distance) if distance > 0.0 else 0.0, sample)
        share = free_share(layout, probe, forest.states[tree, parent], sample, scratch)
        if share == 0.0:
            forest.domains[tree, parent] = _DOMAIN
            continue
        node, other = _add_node(forest, tree, parent, sample, share), 1 - tree
        reached = forest.states[tree, node]
        parent, distance = _nearest(forest.states[other, : forest.sizes[other]], reached)
        share = free_share(layout, probe, forest.states[other, parent], reached, scratch)
        if share == 1.0:
            forest.meeting[tree], forest.meeting[other] = node, parent
            return True
        if share * distance > 0.5 * RANGE:
            _add_node(forest, other, parent, reached, share)
    return False


@lean_kernel
def _passable(layout: Layout, probe: Probe, a: Array, b: Array, scratch: Array) -> bool:
    _mix(a, b, 0.5, scratch)
    return state_is_free(layout, probe, scratch) and free_share(layout, probe, a, b, scratch) == 1.0


@lean_kernel
def _skip_corners(layout: Layout, probe: Probe, path: Array, count: int, scratch: Array) -> int:
    """From each corner, go straight to the last one in sight. Return the number of corners left."""
    kept, at = 1, 0
    while at < count - 1:
        last = min(count - 1, at + 16)
        while last > at + 1 and not _passable(layout, probe, path[kept - 1], path[last], scratch):
            last -= 1
        _mix(path[last], path[last], 0.0, path[kept])
        kept, at = kept + 1, last
    return kept


@kernel
def shorten(layout: Layout, probe: Probe, corners: Array, tries: int, seed: int) -> Array:
    """Return a shorter path with the same ends: skip corners, then join random points of different edges."""
    np.random.seed(seed)
    count, n = corners.shape
    path, ends, scratch = np.empty((count + tries, n)), np.empty((2, n)), np.empty(n)
    for i in range(count):
        _mix(corners[i], corners[i], 0.0, path[i])
    count = _skip_corners(layout, probe, path, count, scratch)
    for _ in range(tries):
        if count < 3:
            break
        first = np.random.randint(0, count - 2)
        second = np.random.randint(first + 1, count - 1)
        _mix(path[first], path[first + 1], np.random.random(), ends[0])
        _mix(path[second], path[second + 1], np.random.random(), ends[1])
        if _passable(layout, probe, ends[0], ends[1], scratch):
            tail = path[second + 1 : count].copy()
            count = first + 3 + len(tail)
            for i in range(first + 1, count):
                source = ends[i - first - 1] if i < first + 3 else tail[i - first - 3]
                _mix(source, source, 0.0, path[i])
    return path[: _skip_corners(layout, probe, path, count, scratch)]
