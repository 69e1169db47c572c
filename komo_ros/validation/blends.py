"""Proof that a motion with a blend radius at either end leaves its prescribed path only within those spheres.

The motion is cut where it first leaves the one sphere and where it last enters the other, and so is the path. The
middle must follow what is left of the path, and the two ends must stay within their spheres.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, IntArray
from komo_ros.tasks.frame_maps import OnCartesianPath, relative_states
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, sub_trajectory
from komo_ros.validation.interval_bounds import PARTS, FrameMotionBounds, chord_error, find_violation, higher_end
from komo_ros.validation.path_checks import CartesianPathConstraint

JOINT_LINE_TOLERANCE = 1e-3  # radians or metres
_CUT = 0.95  # of a radius; at the sphere itself, no bound could prove that the frame has stayed inside


class BlendSphere(NamedTuple):
    """Where a frame's origin may leave its path. `center` is in the frame `base`, or in the root."""

    frame: str
    base: str | None
    center: Array
    radius: float

    def distances(self, world: CollisionWorld, states: Array) -> Array:
        """Return how far the frame is from the center, at `states` (S, n)."""
        points = relative_states(world, self.frame, self.base, states).position
        return np.asarray(np.linalg.norm(points - self.center, axis=1))

    def exit_time(self, world: CollisionWorld, trajectory: Trajectory, times: Array) -> float:
        """Return about when the frame first comes near the surface, going through `times`; or else the last of them."""
        distances = self.distances(world, trajectory.sample(times))
        if not (is_out := distances >= _CUT * self.radius).any():
            return float(times[-1])
        both = slice(max(is_out.argmax() - 1, 0), is_out.argmax() + 1)
        return float(np.interp(_CUT * self.radius, distances[both], times[both]))

    def holds(
        self, world: CollisionWorld, trajectory: Trajectory, begin: float, end: float, check_cancel: CancelCheck
    ) -> bool:
        """Return whether the frame is inside at every instant between two times."""
        spans = np.column_stack([trajectory.times[:-1], trajectory.times[1:]]).clip(begin, end)
        pieces = np.flatnonzero(spans[:, 1] > spans[:, 0])
        curvatures = FrameMotionBounds(world, trajectory).point(self.frame, self.base)[pieces, 1, None, None]

        def sample(which: IntArray, times: Array) -> tuple[Array, Array]:
            values = self.distances(world, trajectory.sample(times.ravel())).reshape(times.shape)
            return values, higher_end(values) + chord_error(curvatures[which], times)[:, :, 0]

        return not len(pieces) or find_violation(spans[pieces], sample, self.radius, check_cancel) is None


def _beyond(points: Array, center: Array, distance: float) -> Array:
    """Return a polyline (K, d) from where its position, the first three entries, is first so far from a center."""
    is_out = np.linalg.norm(points[:, :3] - center, axis=1) > distance
    if not (first := int(is_out.argmax())):
        return points
    offset, edge = points[first - 1, :3] - center, points[first] - points[first - 1]
    a, b, c = edge[:3] @ edge[:3], offset @ edge[:3], offset @ offset - distance**2
    return np.vstack([points[first - 1] + (np.sqrt(b * b - a * c) - b) / a * edge, points[first:]])


class BlendedPathConstraint(NamedTuple):
    """Outside the spheres around its two ends, a motion follows a Cartesian path, or a line (2, n) of the joints.

    On a Cartesian path, the spheres must be those of its tool.
    """

    path: OnCartesianPath | Array
    first: BlendSphere | None
    last: BlendSphere | None

    def violation(self, world: CollisionWorld, trajectory: Trajectory, check_cancel: CancelCheck) -> str:
        """Return how it leaves the path outside a sphere, or nothing."""
        (path, first, last), knots = self, trajectory.times
        times = subdivided(knots, np.full(len(knots) - 1, PARTS))
        begin = first.exit_time(world, trajectory, times) if first else knots[0]
        end = last.exit_time(world, trajectory, times[::-1]) if last else knots[-1]
        if begin >= end:
            return "it never comes out of its blend radius"
        middle = sub_trajectory(trajectory, begin, end)
        for sphere, span in ((first, (knots[0], middle.times[0])), (last, (middle.times[-1], knots[-1]))):
            if sphere and not sphere.holds(world, trajectory, *span, check_cancel):
                return f"'{sphere.frame}' leaves its blend radius of {sphere.radius:g} m"
        if not isinstance(path, OnCartesianPath):
            return _off_line(middle, path)

        def trim(points: Array) -> Array:
            for sphere, q in ((first, middle.positions[:1]), (last, middle.positions[-1:])):
                if sphere:
                    points = _beyond(points, sphere.center, min(sphere.distances(world, q)[0], sphere.radius))
                points = points[::-1]
            return points

        return CartesianPathConstraint(path, trim).violation(world, middle, check_cancel)


def _off_line(trajectory: Trajectory, line: Array) -> str:
    """A curve stays in the hull of its control points, so it is as near to a segment as they are."""
    offsets, way = pieces_of(trajectory) - line[0], line[1] - line[0]
    miss = np.abs(offsets - (offsets @ way / (way @ way)).clip(0, 1)[:, :, None] * way).max()
    return "" if miss <= JOINT_LINE_TOLERANCE else f"the joints leave their line by {miss:.2g}"
