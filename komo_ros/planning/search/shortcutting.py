"""Path shortcutting, by the time that the joints take.

A partial shortcut straightens only some joints, as in Geraerts and Overmars, "Creating high-quality paths for motion
planning" (2007).
"""

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import RngState, assign, mix, uniform
from komo_ros.planning.search.local_planner import follow_edge
from komo_ros.planning.search.projection import Projector
from komo_ros.planning.search.tuning import TUNING


@inner_kernel
def _skip_vertices(approx: ApproxData, options: MotionCheckOptions, path: Array, count: int) -> int:
    """From each vertex, go straight to the last one in sight. Return the number of vertices left."""
    kept, at = 1, 0
    while at < count - 1:
        ends_blocked = at == 0 and 2 < count <= TUNING.lookahead  # or there would have been no search
        last = min(count - 1, at + TUNING.lookahead) - ends_blocked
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
    amount = 0.2 + 0.5 * uniform(rng_state) if uniform(rng_state) < TUNING.gentle_shortcut else 1.0
    share, sure = TUNING.other_joints if uniform(rng_state) > TUNING.all_joints else 1.0, int(n * uniform(rng_state))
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
        count, partial = _skip_vertices(approx, options, path, count), TUNING.partial_shortcut
    most_work = approx.data.work[0] + TUNING.shortcut_work * tries
    for _ in range(8 * tries):
        whole = _measure(path, count, speeds, lengths)
        if count < 3 or not tries or not whole > 0.0 or approx.data.work[0] > most_work:
            break
        size, first, last, length = _draw_shortcut(path, lengths[:count], partial, rng_state, cut)
        longest, kept = length - TUNING.least_gain * whole, count - (last - first)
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
