"""An approach or a depart as tasks. Its steps are given, and the optimizer chooses how fast it is entered or left."""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.frame_maps import Position
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import TaskMap
from komo_ros.optim.problem import Mode
from komo_ros.safety.stretch import Stretch


class OffStretch(TaskMap):
    """How far a frame is behind the pose `T_root_end`, beside the ray from it (2), and turned from it (3).

    All are in metres: a turn counts by the ratio of the stretch's tolerances.
    """

    def __init__(self, stretch: Stretch, T_root_end: Array) -> None:
        self._frame, self._T, outward = stretch.frame, T_root_end, stretch.outward(T_root_end[:3, :3])
        self._axes = np.vstack([outward, np.linalg.svd([outward])[2][1:]])
        self._lever = 0.5 * stretch.position_tolerance / stretch.orientation_tolerance

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        states = engine.frame(self._frame, q)
        offsets, rates = (states.position - self._T[:3, 3]) @ self._axes.T, self._axes @ states.linear
        ahead = offsets[:, 0] > 0
        offsets[ahead, 0], rates[ahead, 0] = 0.0, 0.0
        turn = self._lever * states.rotation @ self._T[:3, :3].T
        sines = turn[:, [2, 0, 1], [1, 2, 0]] - turn[:, [1, 2, 0], [2, 0, 1]]
        spins = np.trace(turn, axis1=1, axis2=2)[:, None, None] * states.angular - turn @ states.angular
        return np.hstack([offsets, sines]), np.concatenate([rates, spins], axis=1)


class Ahead(Position):
    """By how many metres a frame falls short of `point`, along `direction`."""

    def __init__(self, frame: str, point: Array, direction: Array) -> None:
        super().__init__(frame)
        self._point, self._direction = point, direction[None]

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        position, linear = super().evaluate(engine, q)
        return (self._point - position) @ self._direction.T, -self._direction @ linear


def stretch_tasks(stretch: Stretch, T_root_end: Array, count: int, steps: int) -> list[Task]:
    """Return the constraints that make the first or the last `count` of `steps` a stretch."""
    edge, middle = ((steps - at if stretch.arrives else at) / steps for at in (count, count - 0.5))
    off, outward = OffStretch(stretch, T_root_end), stretch.outward(T_root_end[:3, :3])
    ahead = Ahead(stretch.frame, T_root_end[:3, 3] + stretch.distance * outward, outward)
    parts = (
        (off, Mode.EQUALITY, (edge, 1.0) if stretch.arrives else (0.0, edge), ""),
        # A spline that is held only at its steps swings between the last two before it bends away.
        (off, Mode.EQUALITY, (middle, middle), " (bend)"),
        (ahead, Mode.INEQUALITY, (edge, edge), " (distance)"),
    )
    tolerance = stretch.position_tolerance / np.sqrt(3)
    return [
        Task(task_map, mode=mode, window=window, tolerance=tolerance, name=stretch.name + part)
        for task_map, mode, window, part in parts
    ]
