"""Free paths on which constraints hold. A map that only Python can read needs this search, many edges at a time.

RRT-Connect and shortening under constraints of the built-in maps, compiled. Every edge is one projected stride.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import apart, assign, mix, uniform
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.search.paths import valid_fraction
from komo_ros.planning.search.projection import (
    CompiledConstraints,
    ProjectionWorkspace,
    StateConstraint,
    held_by,
    project,
    room_for,
    settle,
)
from komo_ros.planning.search.rrt_connect import (
    RANGE,
    RrtWorker,
    StateSpace,
    mark,
    planted,
    propose,
    space_at,
    space_for,
    zoomed,
)
from komo_ros.planning.search.tree import add_node, joined_path, nearest, penalize_node, with_room

_COMPILED_ITERATIONS, _MOST_COMPILED_STRIDES = 6, 400  # of one projection, and of one walk
_TURN, _TURNS = 5_000, 30  # of the approx's work between two looks at the clock, and such turns in the first attempt
_COMPILED_SHORTCUTS = 30


_SHORT_STRIDE, _MOST_STRIDES = 0.1, 12
_EDGES, _FIRST_ROUNDS = 12, 40  # edges that are tried together, and such rounds in the first attempt
_JOINS = 3  # of a round's new nodes, those nearest to the other tree are walked to
_SHORTCUTS, _SHORTCUT_ROUNDS = 8, 4


class _CompiledWalker(NamedTuple):
    check_options: MotionCheckOptions
    held: CompiledConstraints
    room: ProjectionWorkspace
    steps: Array  # (_MOST_STRIDES, n): the states of the last walk


@shared_kernel
def _walk(approx: ApproxData, walker: _CompiledWalker, start: Array, end: Array, most: float) -> tuple[int, bool]:
    """Go towards `end` for at most this length, while that gets nearer. Return its steps, and whether it arrived."""
    (check_options, held, room, steps), here, left = walker, start, apart(start, end)
    for count in range(len(steps)):
        q, arrives = steps[count], left <= check_options.stride
        mix(here, end, 1.0 if arrives else check_options.stride / left, q)
        approx.data.work[0] += 8
        if settle(approx.data.bodies, held, q, held.targets[0], _COMPILED_ITERATIONS, room) > 1.0:
            return count, False
        length, before, left = apart(here, q), left, apart(q, end)
        arrives, most = arrives and left < 0.5 * check_options.stride, most - length
        if (
            length > 2.0 * check_options.stride
            or most < 0.0
            or not (arrives or before - left > 0.2 * check_options.stride)
        ):
            return count, False
        if (
            check_motion(
                approx,
                MotionCheckOptions(check_options.clearance, check_options.tolerance, 2.0 * check_options.stride),
                here,
                q,
                1.0,
            )
            < 1.0
        ):
            return count, False
        if arrives:
            return count + 1, True
        here = q
    return len(steps), False


@inner_kernel
def _add_walk(grower: RrtWorker, space: StateSpace, tree: int, node: int, steps: Array, marks: Array) -> int:
    for i in range(len(steps)):
        assign(marks[: steps.shape[1]], steps[i])
        mark(grower.approx, space.tips, marks)
        node = add_node(grower.forest, tree, node, marks)
    return node


@kernel
def _grow(grower: RrtWorker, space: StateSpace, walker: _CompiledWalker) -> None:
    approx, forest, n, marks = grower.approx, grower.forest, len(space.sloth), np.zeros(space.metrics.shape[1])
    way, room, most_work = np.empty(n), (np.empty((6, n)), walker.room.matrix), approx.data.work[0] + _TURN
    while (
        approx.data.work[0] < most_work
        and max(forest.sizes[0], forest.sizes[1]) + _MOST_COMPILED_STRIDES <= forest.parents.shape[1]
    ):
        tree, node = propose(grower, space, walker.check_options.stride, marks, way, room)
        count = _walk(approx, walker, forest.marks[tree, node, :n], marks[:n], 2.0 * RANGE * space.zoom)[0]
        if not count:
            penalize_node(forest, tree, node, 1.0)
            continue
        node, other = _add_walk(grower, space, tree, node, walker.steps[:count], marks), 1 - tree
        parent = nearest(forest, other, marks, space.metrics[0], 0.3)
        count, arrived = _walk(approx, walker, forest.marks[other, parent, :n], forest.marks[tree, node, :n], np.inf)
        penalize_node(forest, other, parent, 0.0 if count else 1.0)
        parent = _add_walk(grower, space, other, parent, walker.steps[: count - arrived], marks)
        if arrived:
            forest.meeting[tree], forest.meeting[other] = node, parent
            return


@kernel
def _shortened_compiled(grower: RrtWorker, walker: _CompiledWalker, path: Array) -> Array:
    """Walk between random states of a path, and keep what is shorter in both length and steps."""
    count = len(path)
    for _ in range(_COMPILED_SHORTCUTS):
        one, other = (
            min(max(int((1.2 * uniform(grower.rng_state) - 0.1) * count), 0), count - 1),
            int(count * uniform(grower.rng_state)),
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


def held_path(
    context: PlanningContext,
    check_options: MotionCheckOptions,
    held: CompiledConstraints,
    start: Array,
    goals: Array,
    attempt: int,
) -> Array | None:
    """Return a free path whose states meet the constraints, as its two ends do."""
    approx, n = context.approx, len(start)
    room = room_for(len(approx.data.bodies), held.targets.shape[1], len(held.tolerances), n)
    walker = _CompiledWalker(check_options, held, room, np.empty((_MOST_COMPILED_STRIDES, n)))
    for goal in goals if attempt % 4 == 0 else ():
        count, arrived = _walk(approx, walker, start, goal, np.inf)
        if arrived:
            return np.vstack([start, walker.steps[: count - 1], goal])
    space = space_for(context, np.array(context.sampling_box(goals, np.pi)))
    grower = planted(context, space, start, goals, 2 * _MOST_COMPILED_STRIDES)
    for turn in range(_TURNS * (1 + attempt)):
        context.clock.check()
        grower = grower._replace(forest=with_room(grower.forest, 2 * _MOST_COMPILED_STRIDES))
        _grow(grower, space_at(context, space, turn), walker)
        if grower.forest.meeting[0] >= 0:
            return _shortened_compiled(grower, walker, joined_path(grower.forest, n))
    return None


class _Walk(NamedTuple):
    states: Array  # those passed, after the first
    arrived: bool


class _Walker(NamedTuple):
    """Goes from each of some states towards its end, while the demands hold and the way is free."""

    context: PlanningContext
    check_options: MotionCheckOptions
    demands: list[StateConstraint]

    def once(self, starts: Array, ends: Array) -> list[_Walk]:
        """Take a limited number of strides, which are all projected in one call."""
        strides = (np.linalg.norm(ends - starts, axis=1) / _SHORT_STRIDE).astype(np.int64) + 1
        lines = [
            start + np.arange(1, min(count, _MOST_STRIDES) + 1)[:, None] / count * (end - start)
            for start, end, count in zip(starts, ends, strides, strict=True)
        ]
        projected = project(self.context, self.demands, np.vstack(lines), 6)
        met, first, walks = projected.misses.max(axis=1) <= 1, 0, []
        for start, end, count, line in zip(starts, ends, strides, lines, strict=True):
            path = np.vstack([start, projected.states[first : first + len(line)]])
            good = met[first : first + len(line)] & (
                np.linalg.norm(path[1:] - path[:-1], axis=1) <= 2.5 * _SHORT_STRIDE
            )
            done, first = 0, first + len(line)
            while (
                done < len(line)
                and good[done]
                and valid_fraction(self.context, self.check_options, path[done], path[done + 1]) == 1
            ):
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
        spans = np.sort(walker.context.random.integers(len(path), size=(_SHORTCUTS, 2)))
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
    context = walker.context
    for some in np.split(goals, [1]) if attempt % 4 == 0 else ():
        for goal, walk in zip(some, walker.far(np.tile(start, (len(some), 1)), some), strict=True):
            if walk.arrived:
                return np.vstack([start, walk.states[:-1], goal])
    trees, box = (_Tree(start[None]), _Tree(goals)), np.array(context.sampling_box(goals, np.pi))
    for count in range(_FIRST_ROUNDS * (1 + attempt)):
        context.clock.check()
        side = count % 2 if count % 4 < 2 else int(len(trees[1].states) < len(trees[0].states))
        own, other = trees[side], trees[1 - side]
        low, high = zoomed(context, box, count // 4)[0]
        samples = context.random.uniform(low, high, (_EDGES, len(start)))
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


def _settled(
    context: PlanningContext, check_options: MotionCheckOptions, demands: list[StateConstraint], ends: Array
) -> Array:
    """Return the ends, moved onto the demands where they meet those too loosely for a walk to begin or arrive."""
    loose = project(context, demands, ends, 0).misses.max(axis=1)
    settled = ends.copy()
    for row in np.flatnonzero((loose > 0.1) & (loose <= 1)):
        moved = project(context, demands, ends[row, None], 8).states[0]
        if (
            np.linalg.norm(moved - ends[row]) > 0.5 * _SHORT_STRIDE
            and valid_fraction(context, check_options, ends[row], moved) == 1
        ):
            settled[row] = moved
    return settled


def constrained_path(
    context: PlanningContext,
    check_options: MotionCheckOptions,
    demands: list[StateConstraint],
    start: Array,
    goals: Array,
    attempt: int,
) -> Array | None:
    """Return a free path on which the demands hold, to within their tolerances at its two ends."""
    settled = _settled(context, check_options, demands, np.vstack([start, goals]))
    if (held := held_by(context, demands)) is not None:
        path = held_path(context, check_options, held, settled[0], settled[1:], attempt)
    else:
        path = _connect(_Walker(context, check_options, demands), settled[0], settled[1:], attempt)
    if path is None:
        return None
    goal = goals[np.abs(settled[1:] - path[-1]).max(axis=1).argmin()]
    return np.vstack(
        [start, path[int(np.array_equal(start, path[0])) : len(path) - np.array_equal(goal, path[-1])], goal]
    )
