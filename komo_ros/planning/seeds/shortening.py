"""Making a free path shorter, in the time that its joints take."""

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.probes import Probe, free_share
from komo_ros.common.arrays import Array
from komo_ros.common.chance import Dice, uniform
from komo_ros.common.jit import inner_kernel, kernel
from komo_ros.common.states import assign, mix

_SIGHT = 16  # corners ahead that are tried
_PARTIAL = 0.6  # share of the tries that keep the corners
_GENTLE, _ALL_JOINTS = 0.3, 0.15  # shares of those that go only part of the way, and that move every joint
_OTHER_JOINTS = 0.2  # share of the joints that the rest move, besides one
_GAIN = 0.004  # share of the length for which a try is worth checking
_WORK_PER_TRY = 200


@inner_kernel
def _skip_corners(approx: ApproxData, probe: Probe, path: Array, count: int) -> int:
    """From each corner, go straight to the last one in sight. Return the number of corners left."""
    kept, at = 1, 0
    while at < count - 1:
        last = min(count - 1, at + _SIGHT) - (at == 0 and 2 < count <= _SIGHT)  # the ends do not see each other
        while last > at + 1 and free_share(approx, probe, path[kept - 1], path[last], 1.0) < 1.0:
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
def _straighten_some(corners: Array, marks: Array, span: tuple[float, float], dice: Dice, cut: Array) -> None:
    """Fill `cut` between its two ends with the corners at `marks`, some joints of which go straight, or straighter."""
    n = cut.shape[1]
    amount = 0.2 + 0.5 * uniform(dice) if uniform(dice) < _GENTLE else 1.0
    share, sure = _OTHER_JOINTS if uniform(dice) > _ALL_JOINTS else 1.0, int(n * uniform(dice))
    for j in range(n):
        straight = amount * (j == sure or uniform(dice) < share)
        for k in range(len(cut) - 2):
            line = cut[0, j] + (marks[k] - span[0]) / (span[1] - span[0]) * (cut[-1, j] - cut[0, j])
            cut[k + 1, j] = corners[k, j] + straight * (line - corners[k, j])


@kernel
def shorten(approx: ApproxData, probe: Probe, corners: Array, speeds: Array, tries: int, dice: Dice) -> Array:
    """Return a shorter path with the same ends. Between two random points, all joints or some go straight."""
    count, n = corners.shape
    room = count + 2 * tries
    path, cut, marks, cut_marks = np.empty((room, n)), np.empty((room, n)), np.empty(room), np.empty(room)
    for i in range(count):
        assign(path[i], corners[i])
    count, most_work = _skip_corners(approx, probe, path, count), approx.data.work[0] + _WORK_PER_TRY * tries
    for _ in range(8 * tries):
        whole = _measure(path, count, speeds, marks)
        if count < 3 or not tries or not whole > 0.0 or approx.data.work[0] > most_work:
            break
        one, other = whole * min(max(1.2 * uniform(dice) - 0.1, 0.0), 0.999999), whole * uniform(dice) * 0.999999
        begin, end, size = min(one, other), max(one, other), 2
        first, last = _point_at(path, marks, begin, cut[0]), _point_at(path, marks, end, cut[1])
        if first == last:
            continue
        if uniform(dice) < _PARTIAL:
            size = last - first + 2
            assign(cut[size - 1], cut[1])
            _straighten_some(path[first + 1 :], marks[first + 1 :], (begin, end), dice, cut[:size])
        if end - begin - _measure(cut, size, speeds, cut_marks) < _GAIN * whole:
            continue
        tries, edge = tries - 1, 0
        while edge < size - 1 and free_share(approx, probe, cut[edge], cut[edge + 1], 1.0) == 1.0:
            edge += 1
        if edge == size - 1:
            for i in range(last + 1, count):
                assign(cut[size + i - last - 1], path[i])
            count += first + size - last
            for i in range(first + 1, count):
                assign(path[i], cut[i - first - 1])
    return path[: _skip_corners(approx, probe, path, count)]
