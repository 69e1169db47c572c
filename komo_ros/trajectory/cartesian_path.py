"""The curve that a tool follows: straight legs between poses, with their corners rounded.

A place is a distance along the legs, in metres; a leg that mostly turns counts its angle instead. Rounding averages
the legs over a window of places. That changes nothing further than the window from a corner, and within it keeps the
curve as near to the corner as the window is wide.
"""

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.rotations import matrices_of, quaternions_of

_TURN_LENGTH = 0.1  # metres that a leg's radian counts for
_MOST_TURN = 0.05  # radians between two points, so that a straight line between their quaternions turns evenly
_SHORTEST_LEG = 1e-7
_ROUNDING_SHARE = 0.3  # of a tolerance, which rounding may use where no blend allows it
_WIDEST, _SHARP = 0.02, 6.0  # metres; and position tolerances, the window in which a corner must round or be a stop
_KINK = 0.3  # radians at one pose; a tight curve of lesser bends is no corner
_CELLS = 4  # of a window; each keeps two points at most


def subdivided(marks: Array, counts: IntArray) -> Array:
    """Return rising `marks` (K + 1,) with each gap cut into its count (K,) of equal parts."""
    return np.interp(np.arange(counts.sum() + 1), np.concatenate([[0], counts.cumsum()]), marks)


def along(marks: Array, rows: Array, places: Array) -> Array:
    """Return what lies at `places` on the straight lines between `rows` (K, d), which are at `marks` (K,)."""
    return np.column_stack([np.interp(places, marks, column) for column in rows.T])


def _twists(rotations: Array, axis: int, tolerance: float) -> Array:
    """Return how far each rotation has turned about its own `axis`, if that axis takes the shortest arc to each.

    An axis that reverses has no shortest arc, so that leg keeps the turn that its poses give.
    """
    legs, i, j = rotations[:-1].transpose(0, 2, 1) @ rotations[1:], (axis + 1) % 3, (axis + 2) % 3
    angles = np.arctan2(legs[:, j, i] - legs[:, i, j], legs[:, i, i] + legs[:, j, j])
    return np.r_[0.0, np.cumsum(angles * (legs[:, axis, axis] > -np.cos(tolerance)))]


def _about(axis: int, angles: Array) -> Array:
    """Return the rotations (K, 3, 3) about one of the three axes."""
    return matrices_of(np.column_stack([np.outer(np.sin(angles / 2), np.eye(3)[axis]), np.cos(angles / 2)]))


class _Rounded:
    """Points (K, d) at `marks`, averaged with a triangular weight whose reach shrinks to nothing at each stop."""

    def __init__(self, marks: Array, points: Array, stops: Array, window: float) -> None:
        cells, kept = np.floor(marks * _CELLS / window), np.ones(len(marks), bool)
        kept[1:-1] = cells[2:] != cells[:-2]
        kept[marks.searchsorted(stops)] = True
        self.marks, self._points, self._stops, self.window = marks[kept], points[kept], stops, window
        slopes = (self._points[1:] - self._points[:-1]) / (self.marks[1:] - self.marks[:-1])[:, None]
        self._bends = np.zeros(self._points.shape)
        self._bends[1:-1] = slopes[1:] - slopes[:-1]

    def at(self, places: Array) -> Array:
        if len(self.marks) == 2:
            return along(self.marks, self._points, places)
        after = np.clip(self._stops.searchsorted(places), 1, len(self._stops) - 1)
        room = np.clip(np.array([places - self._stops[after - 1], self._stops[after] - places]) / self.window, 0, 2)
        reach = np.maximum(self.window * (room - room**2 / 4).prod(axis=0), 1e-12)
        points = along(self.marks, self._points, places)
        first, end = self.marks.searchsorted(places - reach), self.marks.searchsorted(places + reach)
        for offset in range(int((end - first).max(initial=0))):
            corner = np.minimum(first + offset, len(self.marks) - 1)
            depth = np.maximum(reach - np.abs(places - self.marks[corner]), 0) * (first + offset < end)
            points += (depth**3 / (6 * reach**2))[:, None] * self._bends[corner]
        return points


class CartesianPath:
    """Through `poses` (K, 4, 4), from the first to the last. It stays within the tolerances, or `blend` of a pose.

    Without a blend, a corner that cannot be rounded within the tolerances is one of the `stops`, as both ends are.
    If only one `axis` is aligned, the turn about it shapes nothing: it makes no leg longer and no corner sharper.
    The legs in `half_turns` are as short one way round as the other, and those in `reversed_legs` go the other way.
    """

    def __init__(
        self,
        poses: Array,
        blend: float,
        position_tolerance: float,
        orientation_tolerance: float,
        axis: int | None = None,
        reversed_legs: tuple[int, ...] = (),
    ) -> None:
        self._given, self.blend = (poses, position_tolerance, orientation_tolerance), blend
        self._axis, rotations, twists = axis, poses[:, :3, :3], np.zeros(len(poses))
        if axis is not None:
            twists = _twists(rotations, axis, orientation_tolerance)
            rotations = rotations @ _about(axis, -twists)
        turns = quaternions_of(rotations)
        cosines = (turns[1:] * turns[:-1]).sum(axis=1)  # of half of each leg's angle
        self.half_turns: list[int] = np.flatnonzero(np.abs(cosines) <= orientation_tolerance / 2).tolist()
        cosines[list(reversed_legs)] *= -1
        turns[1:] *= np.cumprod(np.copysign(1.0, cosines))[:, None]
        angles = 4 * np.arcsin(np.linalg.norm(turns[1:] - turns[:-1], axis=1) / 2)
        lengths = np.maximum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1), _TURN_LENGTH * angles)
        self.corners = np.concatenate([[0.0], lengths.cumsum()])  # the place of each pose
        self.length = float(self.corners[-1])
        indices = subdivided(np.arange(len(poses), dtype=float), (angles / _MOST_TURN).astype(np.int64) + 1)
        legs = np.minimum(indices.astype(np.int64), len(lengths) - 1)
        shares = np.array([1 - (indices - legs), indices - legs])
        shares = shares * np.sinc(shares * angles[legs] / (2 * np.pi)) / np.sinc(angles[legs] / (2 * np.pi))
        quaternions = shares[0, :, None] * turns[legs] + shares[1, :, None] * turns[legs + 1]
        table = along(np.arange(len(poses), dtype=float), np.column_stack([self.corners, poses[:, :3, 3]]), indices)
        marks, points = table[:, 0], np.hstack([table[:, 1:], quaternions])
        distinct = np.append(np.diff(np.floor(marks / _SHORTEST_LEG)) > 0, True)
        marks, points = marks[distinct], points[distinct]
        marks[0] = 0.0
        self.stops = marks[[0, -1]]
        if len(marks) < 2:  # it goes nowhere
            self.length = 0.0
            return

        def cuts(curve: _Rounded) -> Array:
            moved = curve.at(marks) - points
            metres, radians = np.linalg.norm(moved[:, :3], axis=1), 2 * np.linalg.norm(moved[:, 3:], axis=1)
            return np.maximum(metres / position_tolerance, radians / orientation_tolerance) / _ROUNDING_SHARE

        if not blend and len(poses) > 2:
            narrow = min(_SHARP * position_tolerance, _WIDEST)
            slopes = np.diff(points * ([1] * 3 + [2 * _TURN_LENGTH] * 4), axis=0) / np.diff(marks)[:, None]
            kinked = np.pad(np.linalg.norm(np.diff(slopes, axis=0), axis=1) > _KINK, 1)
            cut, apart = cuts(_Rounded(marks, points, self.stops, narrow)) * kinked, np.diff(marks) > narrow / 2
            peaks = np.r_[True, apart | (cut[1:] > cut[:-1])] & np.r_[apart | (cut[:-1] >= cut[1:]), True]
            self.stops = np.union1d(self.stops, marks[peaks & (cut > 1)])
        self._curve = _Rounded(marks, points, self.stops, min(max(_WIDEST, blend), self.length / 2))
        while (window := self._curve.window) > max(blend, _SHORTEST_LEG) and cuts(self._curve).max() > 1:
            self._curve = _Rounded(marks, points, self.stops, max(0.7 * window, blend))
        self._twist = _Rounded(marks, np.interp(marks, self.corners, twists)[:, None], self.stops, window)

    def variant(self, blend: float, reversed_legs: tuple[int, ...] = ()) -> "CartesianPath":
        """Return another route through the same poses."""
        return CartesianPath(self._given[0], blend, *self._given[1:], self._axis, reversed_legs)

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the positions (S, 3) and rotations (S, 3, 3) at places."""
        points = self._curve.at(places)
        rotations = matrices_of(points[:, 3:])
        if self._axis is not None:
            rotations = rotations @ _about(self._axis, self._twist.at(places)[:, 0])
        return points[:, :3], rotations

    def outline(self, metres: float, radians: float) -> Array:
        """Return places, the stops among them, between which the curve is straight to within these."""
        marks, window = self._curve.marks, self._curve.window
        flanks = np.round(np.r_[marks - window, marks + window] * _CELLS / window) * window / _CELLS
        beside = np.minimum(
            *(np.abs(flanks - marks[np.clip(marks.searchsorted(flanks) - k, 0, len(marks) - 1)]) for k in (0, 1))
        )
        places = np.union1d(marks, flanks[(flanks > 0) & (flanks < self.length) & (beside > window / 8)])
        while True:
            middles, points = (places[:-1] + places[1:]) / 2, self._curve.at(places)
            sags = self._curve.at(middles) - (points[:-1] + points[1:]) / 2
            # An axis leaves its chord by an eighth of the squared angle, even in an even turn.
            turn = 2 * np.linalg.norm(sags[:, 3:], axis=1) + np.square(np.diff(points[:, 3:], axis=0)).sum(axis=1) / 2
            bent = (np.linalg.norm(sags[:, :3], axis=1) > metres) | (turn > radians)
            if not (bent := bent & (np.diff(places) > _SHORTEST_LEG)).any():
                return places
            places = np.union1d(places, middles[bent])
