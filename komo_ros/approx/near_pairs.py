"""The near pairs along a spline, for the optimizer. Only those that the sphere prefilter leaves are measured."""

from komo_ros.approx.data import ApproxData
from komo_ros.approx.screen import SWEEPS, screen
from komo_ros.collision.distance import Query
from komo_ros.collision.queries import NearPairs, append_pair, blend, collect, is_in_vain
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.jit import lean_kernel
from komo_ros.common.vectors import load, store
from komo_ros.kinematics.chain import place_carriers


@lean_kernel
def _on_sweeps(
    approx: ApproxData, query: Query, states: Array, firsts: IntArray, weights: Array, rows: NearPairs
) -> int:
    count, parts, placed = 0, len(weights) - 1, -2  # the last is the sweep whose ends the poses are
    for begin in range(0, len(firsts) * parts, SWEEPS):
        batch = min(len(firsts) * parts - begin, SWEEPS)
        for lane in range(SWEEPS + 1):
            s = begin + min(lane, batch - 1)
            blend(approx.data, weights[s % parts + (lane >= batch)], states[firsts[s // parts] :])
            for j in range(len(approx.data.state)):
                approx.lane_states[j, lane] = approx.data.state[j]
        suspects = screen(approx, query.ceiling, query.tolerance, batch, -1)[0]
        for s in range(begin, begin + batch):
            marks, before = weights[s % parts :], count
            for k in range(suspects - 1, -1, -1):
                index = approx.suspects[k, 0]
                if not (approx.suspects[k, 1] >> (s - begin)) & 1:
                    continue
                for c in range(len(approx.data.carriers) if placed == s - 1 else 0):
                    store(approx.data.poses[0, c], load(approx.data.poses[1, c]))
                for end in range(max(placed - s + 2, 0), 2):
                    blend(approx.data, marks[end], states[firsts[s // parts] :])
                    place_carriers(approx.data.carriers, approx.data.state, approx.data.poses[end])
                count, placed = append_pair(approx.data, query, index, marks, rows, count), s
                if is_in_vain(approx.data, rows, count):
                    return count
            for r in range(before, min(count, len(rows.pairs))):
                rows.sweeps[r] = s
    return count


def swept_near_pairs(approx: ApproxData, query: Query, states: Array, firsts: IntArray, weights: Array) -> NearPairs:
    """As `near_pairs`, for a query that sweeps and windows that each begin where the one before ends."""
    return collect(
        lambda rows: _on_sweeps(approx, query, states, firsts, weights, rows),
        len(firsts) * len(weights),
        (weights.shape[1], states.shape[1]),
    )
