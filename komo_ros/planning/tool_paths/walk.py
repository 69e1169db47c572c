"""A first posture for each place of a route: by the least motion, or by a search over the joints that are left free."""

import numpy as np

from komo_ros.approx.probes import Probe, state_is_free
from komo_ros.common.arrays import Array, IntArray
from komo_ros.planning.job import Job
from komo_ros.planning.tool_paths.course import Course, Postures
from komo_ros.planning.tool_paths.trouble import Trouble, blocked, stuck

_STRIDE, _SHORTEST = 0.02, 2e-5  # metres of the route
_NEAR_SINGULAR = 5e-4  # the stride at which a singularity is passed through, and no longer gone around
_LOOSE_STRIDE = 5e-3  # the same on a loose course
SINGULAR = 2e-3  # metres by which a radian moves the tool, in a direction that counts as lost
_NUDGE = 0.05  # radians
_MOST_MOVE = 0.15  # radians or metres of any joint in one stride
_ITERATIONS, _MOST_LEAPS = 8, 256
_KEPT, _KICKS, _KICK, _ALIKE = 16, 3, 0.12, 0.04
_PROBE = Probe(2e-5, 0.0, 0.04)


def _kicked(job: Job, states: Array, free_ways: Array, size: float) -> Array:
    """Return the states, and then copies that have moved along `free_ways` (P, k, n), which leave the tool in place."""
    mix = job.random.normal(size=(_KICKS, len(states), 1, free_ways.shape[1]))
    mix[1] = -mix[0]
    mix *= size / np.linalg.norm(mix, axis=3, keepdims=True)
    mix[2] *= 0.4
    moved = (states + (mix @ free_ways)[:, :, 0]).reshape(-1, states.shape[1])
    return np.vstack([states, np.clip(moved, job.limits.lower, job.limits.upper)])


def _diverse(states: Array, costs: Array) -> IntArray:
    """Return the cheapest state, and those furthest from each other. Of two that are alike, the cheaper stays."""
    order = costs.argsort()
    gaps = np.linalg.norm(states[order, None] - states[order], axis=2)
    distinct = ~np.tril(gaps < _ALIKE, -1).any(axis=1)
    chosen, nearest = [0], gaps[0] * distinct
    while len(chosen) < _KEPT and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, gaps[chosen[-1]])
    return order[chosen]


def _traced_back(places: list[float], layers: list[tuple[Array, IntArray]]) -> Postures:
    states, index = [], 0
    for layer, parents in reversed(layers):
        states.append(layer[index])
        index = parents[index]
    return Postures(np.array(places), np.array(states[::-1]))


def leap(job: Job, course: Course) -> Postures | None:
    """Return postures for a short route, all found in one call, if they join up. They may collide."""
    for stride in (_STRIDE, _STRIDE / 8):
        places = np.linspace(0, course.route.length, min(int(course.route.length / stride) + 3, _MOST_LEAPS))
        starts = np.tile(job.start.position, (len(places), 1))
        states, misses = course.settle(job, places, starts, _ITERATIONS, chained=True)
        if misses.max() <= 1 and np.abs(np.diff(states, axis=0)).max() <= _MOST_MOVE:
            return Postures(places, states)
    return None


def walk(job: Job, course: Course, breadth: int) -> Postures | Trouble:
    """Return free postures from the start to the end of the route, or what stopped the last of them.

    At a `breadth` of zero one posture moves as little as it can. Above it many spread out, and faster for each more.
    """
    longest = _STRIDE / 2 ** max(breadth - 1, 0)
    states, costs, stride = job.start.position[None], np.zeros(1), longest
    places, layers = [0.0], [(states, np.zeros(1, np.int64))]
    while (here := places[-1]) < course.route.length:
        job.watch.check()
        _, gains, ways = np.linalg.svd(course.jacobians(states))
        stride = min(stride, max(0.5 * gains[0, course.rank - 1], _LOOSE_STRIDE if course.is_loose else _NEAR_SINGULAR))
        left = course.route.length - here
        place = course.route.length if left <= stride else here + min(stride, left / 2)
        starts = _kicked(job, states, ways[:, course.rank :], _KICK * (place - here) / longest) if breadth else states
        lost = ways[0, : course.rank][gains[0, : course.rank] < SINGULAR]
        if len(lost) and (not here or stride < _NEAR_SINGULAR):
            # No gradient says which way a straight elbow should bend, so both ways are walked.
            nudged = states + _NUDGE * np.vstack([lost, -lost])[:, None]
            starts = np.vstack([starts, *np.clip(nudged, job.limits.lower, job.limits.upper)])
        moved, misses = course.settle(job, np.array([place]), starts, _ITERATIONS)
        parents, moves = np.arange(len(starts)) % len(states), np.abs(moved - starts).max(axis=1)
        reached = np.flatnonzero((misses <= 1) & (moves <= _MOST_MOVE))
        free = np.array([i for i in reached if state_is_free(job.approx, _PROBE, moved[i])], np.int64)
        contact = job.world.contact(moved[reached[0]]) if len(reached) and not len(free) else None
        if contact and stride <= longest / 8:
            return blocked(job, course, place, moved[reached[0]], contact)
        if contact or not len(reached):
            if (stride := stride / 2) < _SHORTEST:
                return stuck(job, course, here, states[0])
            continue
        free = free if len(free) else reached[:1]
        totals = costs[parents] + np.square((moved - states[parents]) / job.limits.velocity).sum(axis=1) / (
            place - here
        )
        kept = free[_diverse(moved[free], totals[free])]
        states, costs = moved[kept], totals[kept]
        places.append(place)
        layers.append((states, parents[kept]))
        stride = min(longest, stride * min(2.0, 0.7 * _MOST_MOVE / max(moves[kept[0]], 1e-9)))
        stride = max(stride, _SHORTEST)
    return _traced_back(places, layers)
