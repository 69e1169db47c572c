"""Proving that a motion begins or ends with a straight stretch of a frame, with no turn."""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.safety.between import PARTS, find_breach, higher_end, stray
from komo_ros.safety.frame_rates import FrameRates
from komo_ros.safety.trajectory import Trajectory

_ZOOMS = 3  # each finds the far end of the stretch PARTS times as exactly


class Stretch(NamedTuple):
    """The first `distance` metres of a frame's way, or the last. It is measured from the pose at that end."""

    frame: str
    direction: Array  # of travel
    distance: float
    in_frame_axes: bool
    arrives: bool
    position_tolerance: float
    orientation_tolerance: float

    @property
    def name(self) -> str:
        """Its key in a goal."""
        return "approach" if self.arrives else "depart"

    def outward(self, rotation: Array) -> Array:
        """Return the direction (..., 3) in the world from that end along the stretch, given the frame's rotation."""
        direction = -self.direction if self.arrives else self.direction
        return rotation @ direction if self.in_frame_axes else np.broadcast_to(direction, rotation.shape[:-1])

    def _far_time(self, world: World, trajectory: Trajectory, T_root_end: Array) -> float | None:
        """Return a time, as near to that end as samples show, at which the frame is all the way along."""
        marks = trajectory.times[::-1] if self.arrives else trajectory.times
        outward, far = self.outward(T_root_end[:3, :3]), self.distance - min(self.position_tolerance, self.distance / 2)
        for _ in range(_ZOOMS):
            marks = np.append(np.linspace(marks[:-1], marks[1:], PARTS, endpoint=False, axis=1), marks[-1])
            beyond = (world.frame(self.frame, trajectory.sample(marks)).position - T_root_end[:3, 3]) @ outward >= far
            if not (first := int(beyond.argmax())):
                return None
            marks = marks[first - 1 : first + 1]
        return float(marks[-1])

    def fault(self, world: World, trajectory: Trajectory, pause: Pause) -> str:
        """Return how and when the frame leaves the stretch, or nothing."""
        T = world.transform(self.frame, trajectory.positions[-1 if self.arrives else 0])
        if (far := self._far_time(world, trajectory, T)) is None:
            return f"the {self.name} of '{self.frame}' is shorter than {self.distance:.3g} m"
        spans = np.column_stack([trajectory.times[:-1], trajectory.times[1:]])
        spans = np.maximum(spans, far) if self.arrives else np.minimum(spans, far)
        pieces, rates = np.flatnonzero(spans[:, 1] > spans[:, 0]), FrameRates(world, trajectory)
        outward, limits = self.outward(T[:3, :3]), (self.position_tolerance, 2 * np.sin(self.orientation_tolerance / 2))
        # Both misses are convex in the entries of the pose, so between samples they grow by no more than those stray.
        bends = np.column_stack([rates.point(self.frame)[:, 1], np.sqrt(1.5) * rates.direction(self.frame)[:, 1]])

        def misses(times: Array) -> Array:
            states = world.frame(self.frame, trajectory.sample(times.ravel()))
            offsets = states.position - T[:3, 3]
            aside = np.linalg.norm(offsets - np.maximum(offsets @ outward, 0)[:, None] * outward, axis=1)
            chords = np.linalg.norm(states.rotation - T[:3, :3], axis=(1, 2)) / np.sqrt(2)
            return np.column_stack([aside, chords]).reshape(*times.shape, 2)

        def look(which: IntArray, times: Array) -> tuple[Array, Array]:
            values = misses(times)
            bounds = higher_end(values) + stray(bends[pieces[which], None], times)
            return (values / limits).max(axis=2), (bounds / limits).max(axis=2)

        if (breach := find_breach(spans[pieces], look, 1.0, pause)) is None:
            return ""
        metres, radians = misses(np.array(breach.time))
        return f"'{self.frame}' is {metres:.3g} m and {radians:.3g} rad off its {self.name} at {breach.time:.3g} s"
