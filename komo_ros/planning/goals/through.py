"""When a motion passes each pose of a goal's `through`.

Along a leg, the distance to the pose at its end only falls. So a pose is passed at the first minimum of that distance
after the pose before it, however often the path comes by the same place. This reads nothing but the trajectory.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.frame_maps import LEVER, ToolPose
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import Trajectory

_SAME = 1e-7  # metres within which a pose repeats the one before
_FIRST_LOOK = 64  # chords, which doubles until the minimum is among them


def _first_minimum(points: Array, target: Array, since: float, rise: float) -> float:
    """Return the fractional index, from `since` on, at which a polyline is nearest before it goes `rise` further."""
    first, count = min(int(since), len(points) - 2), _FIRST_LOOK
    while True:
        offsets = points[first : first + count + 1] - target
        chords = offsets[1:] - offsets[:-1]
        shares = (-(offsets[:-1] * chords).sum(axis=1) / (np.square(chords).sum(axis=1) + 1e-30)).clip(0, 1)
        shares[0] = max(shares[0], since - first)
        distances = np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1)
        is_past = distances > np.minimum.accumulate(distances) + rise
        if is_past.any() or first + count >= len(points) - 1:
            nearest = int(distances[: int(is_past.argmax()) or None].argmin())
            return first + nearest + float(shares[nearest])
        count *= 2


class ThroughPoses(NamedTuple):
    """Poses (K, 4, 4) that a tool passes in turn. Moving back by less than `tolerance` metres does not count."""

    tool: ToolPose
    poses: Array
    tolerance: float

    def times(self, world: CollisionWorld, trajectory: Trajectory) -> tuple[float, ...]:
        """Return when the origin is nearest to each. Beside a turn on the spot, the aligned axes count too."""
        times = subdivided(trajectory.times, np.full(len(trajectory.times) - 1, GOALS.speed_samples))
        points = self.tool.values(world, trajectory.sample(times))
        corners = np.vstack([points[0], self.tool.of(self.poses[:, :3, 3], self.poses[:, :3, :3]), points[-1]])
        metres, turns = (np.linalg.norm(part, axis=1) for part in np.hsplit(np.diff(corners, axis=0), [3]))
        is_leg = metres + turns > _SAME
        is_turn = np.r_[(metres < GOALS.spot_turn * turns / LEVER)[is_leg], False]
        found = [0.0]
        for leg, corner in enumerate(corners[1:][is_leg]):
            size = None if is_turn[leg : leg + 2].any() else 3
            found.append(_first_minimum(points[:, :size], corner[:size], found[-1], self.tolerance))
        return tuple(np.interp(found, np.arange(len(times)), times)[is_leg[:-1].cumsum()].tolist())
