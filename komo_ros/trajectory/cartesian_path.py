"""The curve that a tool follows: straight segments between poses, or an arc as the last, with corners rounded.

The path parameter `s` is the distance along the segments, in metres; one that mostly turns counts its angle instead.
Rounding is a moving average over a window of `s`. That changes nothing further than the window from a corner, and
within it keeps the curve as near to the corner as the window is wide. An arc is rounded as its first tangent,
and its exact offset from that tangent is added, so that it stays round.
"""

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.numerics import matrices_of, quaternions_of
from komo_ros.trajectory.arc import CircularArc
from komo_ros.trajectory.tuning import TUNING

_SHORTEST = 1e-7  # metres; points that are closer count as one


def subdivided(nodes: Array, counts: IntArray) -> Array:
    """Return rising `nodes` (K + 1,) with each gap cut into its count (K,) of equal parts."""
    return np.interp(np.arange(counts.sum() + 1), np.concatenate([[0], counts.cumsum()]), nodes)


def along(nodes: Array, rows: Array, s: Array) -> Array:
    """Return what lies at `s` on the straight lines between `rows` (K, d), which are at `nodes` (K,)."""
    return np.column_stack([np.interp(s, nodes, column) for column in rows.T])


def _twists(rotations: Array, axis: int, tolerance: float) -> Array:
    """Return how far each rotation has turned about its own `axis`, if that axis takes the shortest arc to each.

    An axis that reverses has no shortest arc, so that segment keeps the turn that its poses give.
    """
    segments, i, j = rotations[:-1].transpose(0, 2, 1) @ rotations[1:], (axis + 1) % 3, (axis + 2) % 3
    angles = np.arctan2(segments[:, j, i] - segments[:, i, j], segments[:, i, i] + segments[:, j, j])
    return np.r_[0.0, np.cumsum(angles * (segments[:, axis, axis] > -np.cos(tolerance)))]


def _about(axis: int, angles: Array) -> Array:
    """Return the rotations (K, 3, 3) about one of the three axes."""
    return matrices_of(np.column_stack([np.outer(np.sin(angles / 2), np.eye(3)[axis]), np.cos(angles / 2)]))


def _in_small_turns(corners: Array, positions: Array, turns: Array, angles: Array) -> tuple[Array, Array]:
    """Return the `s` (K,) and the positions and quaternions (K, 7) of the poses, with more between those far turned."""
    if angles.max() < TUNING.max_turn:
        return corners, np.concatenate([positions, turns], axis=1)
    numbers = np.arange(len(corners), dtype=float)
    indices = subdivided(numbers, (angles / TUNING.max_turn).astype(np.int64) + 1)
    segments = np.minimum(indices.astype(np.int64), len(angles) - 1)
    shares = np.array([1 - (indices - segments), indices - segments])
    shares = shares * np.sinc(shares * angles[segments] / (2 * np.pi)) / np.sinc(angles[segments] / (2 * np.pi))
    quaternions = shares[0, :, None] * turns[segments] + shares[1, :, None] * turns[segments + 1]
    table = along(numbers, np.column_stack([corners, positions]), indices)
    return table[:, 0], np.hstack([table[:, 1:], quaternions])


class _MovingAverage:
    """Points (K, d) at `nodes`, averaged with a triangular weight whose width shrinks to nothing at each stop."""

    def __init__(self, nodes: Array, points: Array, stops: Array, window: float) -> None:
        cells, kept = np.floor(nodes * TUNING.cells / window), np.ones(len(nodes), bool)
        kept[1:-1] = cells[2:] != cells[:-2]
        kept[nodes.searchsorted(stops)] = True
        self.nodes, self._points, self._stops, self.window = nodes[kept], points[kept], stops, window
        slopes = (self._points[1:] - self._points[:-1]) / (self.nodes[1:] - self.nodes[:-1])[:, None]
        self._bends = np.zeros(self._points.shape)
        self._bends[1:-1] = slopes[1:] - slopes[:-1]

    def at(self, s: Array) -> Array:
        if len(self.nodes) == 2:
            return along(self.nodes, self._points, s)
        after = np.clip(self._stops.searchsorted(s), 1, len(self._stops) - 1)
        room = np.clip(np.array([s - self._stops[after - 1], self._stops[after] - s]) / self.window, 0, 2)
        width = np.maximum(self.window * (room - room**2 / 4).prod(axis=0), 1e-12)
        points = along(self.nodes, self._points, s)
        first, end = self.nodes.searchsorted(s - width), self.nodes.searchsorted(s + width)
        for offset in range(int((end - first).max(initial=0))):
            corner = np.minimum(first + offset, len(self.nodes) - 1)
            depth = np.maximum(width - np.abs(s - self.nodes[corner]), 0) * (first + offset < end)
            points += (depth**3 / (6 * width**2))[:, None] * self._bends[corner]
        return points


class CartesianPath:
    """Through `poses` (K, 4, 4), from the first to the last. It stays within the tolerances, or `blend` of a pose.

    Without a blend, a corner that cannot be rounded within the tolerances is one of the `stops`, as both ends are.
    If only one `axis` is aligned, the turn about it makes no segment longer and no corner sharper.
    The segments in `half_turns` are as short one way round as the other, and those in `flipped` go the other way.
    An `arc` between the last two poses takes the place of that segment.
    """

    def __init__(
        self,
        poses: Array,
        blend: float,
        position_tolerance: float,
        orientation_tolerance: float,
        axis: int | None = None,
        flipped: tuple[int, ...] = (),
        arc: CircularArc | None = None,
    ) -> None:
        self._given, self.blend = (poses, position_tolerance, orientation_tolerance), blend
        self.arc, positions = arc, poses[:, :3, 3].copy()
        if arc is not None:
            positions[-1] = positions[-2] + arc.tangent
        self._axis, rotations, twists = axis, poses[:, :3, :3], np.zeros(len(poses))
        if axis is not None:
            twists = _twists(rotations, axis, orientation_tolerance)
            rotations = rotations @ _about(axis, -twists)
        turns = quaternions_of(rotations)
        cosines = (turns[1:] * turns[:-1]).sum(axis=1)  # of half of each segment's angle
        self.half_turns: list[int] = np.flatnonzero(np.abs(cosines) <= orientation_tolerance / 2).tolist()
        cosines[list(flipped)] *= -1
        turns[1:] *= np.cumprod(np.copysign(1.0, cosines))[:, None]
        angles = 4 * np.arcsin(np.linalg.norm(turns[1:] - turns[:-1], axis=1) / 2)
        lengths = np.maximum(np.linalg.norm(np.diff(positions, axis=0), axis=1), TUNING.metres_per_radian * angles)
        self.corners = np.concatenate([[0.0], lengths.cumsum()])  # the `s` of each pose
        self.length = float(self.corners[-1])
        nodes, points = _in_small_turns(self.corners, positions, turns, angles)
        distinct = np.append(np.diff(np.floor(nodes / _SHORTEST)) > 0, True)
        nodes, points = nodes[distinct], points[distinct]
        nodes[0] = 0.0
        self.stops = nodes[[0, -1]]
        if len(nodes) < 2:  # it goes nowhere
            self.length = 0.0
            return

        def cuts(curve: _MovingAverage) -> Array:
            moved = curve.at(nodes) - points
            metres, radians = np.linalg.norm(moved[:, :3], axis=1), 2 * np.linalg.norm(moved[:, 3:], axis=1)
            return np.maximum(metres / position_tolerance, radians / orientation_tolerance) / TUNING.rounding_share

        if not blend and len(poses) > 2:
            narrow = min(TUNING.corner_window * position_tolerance, TUNING.widest_window)
            slopes = np.diff(points * ([1] * 3 + [2 * TUNING.metres_per_radian] * 4), axis=0) / np.diff(nodes)[:, None]
            kinked = np.pad(np.linalg.norm(np.diff(slopes, axis=0), axis=1) > TUNING.corner_angle, 1)
            cut, apart = cuts(_MovingAverage(nodes, points, self.stops, narrow)) * kinked, np.diff(nodes) > narrow / 2
            peaks = np.r_[True, apart | (cut[1:] > cut[:-1])] & np.r_[apart | (cut[:-1] >= cut[1:]), True]
            self.stops = np.union1d(self.stops, nodes[peaks & (cut > 1)])
        self._curve = _MovingAverage(nodes, points, self.stops, min(max(TUNING.widest_window, blend), self.length / 2))
        while (window := self._curve.window) > max(blend, _SHORTEST) and len(nodes) > 2 and cuts(self._curve).max() > 1:
            self._curve = _MovingAverage(nodes, points, self.stops, max(0.7 * window, blend))
        if axis is not None:
            self._twist = _MovingAverage(nodes, np.interp(nodes, self.corners, twists)[:, None], self.stops, window)

    def variant(self, blend: float, flipped: tuple[int, ...] = ()) -> "CartesianPath":
        """Return another path through the same poses."""
        return CartesianPath(self._given[0], blend, *self._given[1:], self._axis, flipped, self.arc)

    def _points(self, s: Array) -> Array:
        """Return positions and quaternions (S, 7)."""
        points = self._curve.at(s)
        if (arc := self.arc) is not None:
            shares = np.interp(s, self.corners[-2:], (0.0, 1.0))
            points[:, :3] += arc.at(shares) - arc.at(np.zeros(1)) - np.outer(shares, arc.tangent)
        return points

    def at(self, s: Array) -> tuple[Array, Array]:
        """Return the positions (S, 3) and rotations (S, 3, 3) at `s` (S,)."""
        points = self._points(s)
        rotations = matrices_of(points[:, 3:])
        if self._axis is not None:
            rotations = rotations @ _about(self._axis, self._twist.at(s)[:, 0])
        return points[:, :3], rotations

    def breakpoints(self, metres: float, radians: float) -> Array:
        """Return values of `s`, the stops among them, between which the curve is straight to within these."""
        nodes, window = self._curve.nodes, self._curve.window
        flanks = np.round(np.r_[nodes - window, nodes + window] * TUNING.cells / window) * window / TUNING.cells
        beside = np.minimum(
            *(np.abs(flanks - nodes[np.clip(nodes.searchsorted(flanks) - k, 0, len(nodes) - 1)]) for k in (0, 1))
        )
        s = np.union1d(nodes, flanks[(flanks > 0) & (flanks < self.length) & (beside > window / 8)])
        while True:
            middles, points = (s[:-1] + s[1:]) / 2, self._points(s)
            sags = self._points(middles) - (points[:-1] + points[1:]) / 2
            # An axis leaves its chord by an eighth of the squared angle, even in an even turn.
            turn = 2 * np.linalg.norm(sags[:, 3:], axis=1) + np.square(np.diff(points[:, 3:], axis=0)).sum(axis=1) / 2
            bent = (np.linalg.norm(sags[:, :3], axis=1) > metres) | (turn > radians)
            if not (bent := bent & (np.diff(s) > _SHORTEST)).any():
                return s
            s = np.union1d(s, middles[bent])
