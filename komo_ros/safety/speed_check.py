"""Proving that a frame keeps a speed limit at every instant."""

import numpy as np

from komo_ros.collision.geometry.preparation import Pause
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, IntArray
from komo_ros.motion.tool_maps import FrameSpeed
from komo_ros.safety.between import find_breach, higher_end, stray
from komo_ros.safety.frame_rates import FrameRates
from komo_ros.safety.trajectory import Trajectory

_CHUNK = 4096


def speeds(world: World, trajectory: Trajectory, frame: str, times: Array) -> Array:
    """Return the speed of a frame's origin at `times` (K,)."""
    velocities = [
        world.frame(frame, trajectory.sample(part)).linear @ trajectory.sample(part, 1)[:, :, None]
        for part in np.split(times, range(_CHUNK, len(times), _CHUNK))
    ]
    return np.asarray(np.linalg.norm(np.concatenate(velocities), axis=(1, 2)))


def speed_fault(world: World, trajectory: Trajectory, speed: FrameSpeed, pause: Pause) -> str:
    """Return when the frame is too fast, or nothing. Its jerk bounds how far its velocity leaves a chord."""
    jerks = FrameRates(world, trajectory).point(speed.frame)[:, 2]

    def look(pieces: IntArray, times: Array) -> tuple[Array, Array]:
        values = speeds(world, trajectory, speed.frame, times.ravel()).reshape(times.shape)
        return values, higher_end(values) + stray(jerks[pieces, None, None], times)[:, :, 0]

    breach = find_breach(np.column_stack([trajectory.times[:-1], trajectory.times[1:]]), look, speed.limit, pause)
    if breach is None:
        return ""
    return f"'{speed.frame}' reaches {breach.value:.4g} m/s at {breach.time:.3g} s, and tool_speed is {speed.limit:g}"
