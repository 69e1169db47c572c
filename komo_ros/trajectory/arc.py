"""A circular arc between two points, given by its center or by a third point on it."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput

_APART = 1e-4  # metres; points that are closer do not tell where the arc goes
_LARGEST_RADIUS = 100.0  # metres
_OFF_CHORD = 1e-3, 0.02  # metres, or this share of the radius if less, by which a center must be off the chord


class CircularArc(NamedTuple):
    """From the direction `outward` of `center`, it turns by `angle` towards `onward`. Its radius changes evenly."""

    center: Array
    outward: Array
    onward: Array
    angle: float
    radii: tuple[float, float]  # at its two ends

    @property
    def tangent(self) -> Array:
        """The derivative of `at` at the start."""
        return (self.radii[1] - self.radii[0]) * self.outward + self.angle * self.radii[0] * self.onward

    def at(self, shares: Array) -> Array:
        """Return the points (S, 3) at `shares` (S,) of the way."""
        angles, radii = self.angle * shares[:, None], np.interp(shares, (0, 1), self.radii)[:, None]
        return np.asarray(self.center + radii * (np.cos(angles) * self.outward + np.sin(angles) * self.onward))


def _require_apart(**points: Array) -> None:
    start, goal, other = points
    if np.linalg.norm(points[goal] - points[start]) < _APART:
        raise InvalidInput("the arc ends where it begins; give a full circle as two arcs")
    for name in (start, goal):
        if np.linalg.norm(points[other] - points[name]) < _APART:
            raise InvalidInput(f"{other} is at the arc's {name}, and so does not say where the arc goes")


def _arc(start: Array, goal: Array, center: Array, normal: Array) -> CircularArc:
    """Return the arc that turns counterclockwise about `normal`."""
    first, last = (float(np.linalg.norm(point - center)) for point in (start, goal))
    if first > _LARGEST_RADIUS:
        raise InvalidInput(f"the arc's radius is {first:.3g} m, and the limit is {_LARGEST_RADIUS:g}; give a line")
    outward = (start - center) / first
    onward = np.cross(normal / np.linalg.norm(normal), outward)
    angle = np.arctan2((goal - center) @ onward, (goal - center) @ outward) % (2 * np.pi)
    return CircularArc(center, outward, onward, float(angle), (first, last))


def arc_about(start: Array, goal: Array, center: Array, radius_tolerance: float) -> CircularArc:
    """Return the shorter arc about a center, whose distances from the ends may differ by `radius_tolerance` metres."""
    _require_apart(start=start, goal=goal, arc_center=center)
    first, last = np.linalg.norm([start - center, goal - center], axis=1)
    if abs(first - last) > radius_tolerance:
        raise InvalidInput(
            f"arc_center is {first:.4g} m from the arc's start and {last:.4g} m from its goal, "
            f"and the radii may differ by {radius_tolerance:g} m"
        )
    normal = np.cross(start - center, goal - center)
    if np.linalg.norm(normal) < np.linalg.norm(goal - start) * min(_OFF_CHORD[0], _OFF_CHORD[1] * first):
        raise InvalidInput(
            "arc_center is in line with the arc's start and goal, which leaves the arc's plane open; "
            "give a half circle by arc_via"
        )
    return _arc(start, goal, center, normal)


def arc_through(start: Array, goal: Array, via: Array) -> CircularArc:
    """Return the arc that passes `via` between its ends."""
    _require_apart(start=start, goal=goal, arc_via=via)
    part, whole = via - start, goal - start
    normal = np.cross(part, whole)
    if np.linalg.norm(normal) < 0.1 * _APART * np.linalg.norm(whole):
        raise InvalidInput("arc_via is in line with the arc's start and goal, so no circle passes through the three")
    offset = np.cross((part @ part) * whole - (whole @ whole) * part, normal) / (2 * normal @ normal)
    return _arc(start, goal, start + offset, normal)
