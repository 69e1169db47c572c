"""Comparing a map's Jacobian with finite differences."""

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.motion.problem import MotionProblem
from komo_ros.motion.task import Task
from komo_ros.motion.task_map import TaskMap
from komo_ros.optim.problem import ConstrainedProblem

_STEP = 1e-6
_ASIDE = 0.02  # radians or metres


def jacobian_error(problem: ConstrainedProblem, x: Array) -> float:
    """Return the largest difference from central differences, relative to the largest entry if that exceeds one."""
    center = problem.evaluate(x)
    analytic, numeric = center.jacobian.to_dense(), np.zeros((len(center.values), len(x)))
    for column in range(len(x)):
        for sign in (1, -1):
            moved = x.copy()
            moved[column] += sign * _STEP
            side = problem.evaluate(moved)
            values = side.values
            if center.keys is not None and side.keys is not None:
                by_key = dict(zip(side.keys.tolist(), values.tolist(), strict=True))
                values = np.array([by_key.get(key, np.nan) for key in center.keys.tolist()])
            numeric[:, column] += sign * values / (2 * _STEP)
    vanished = np.isnan(numeric) & np.isfinite(center.values)[:, None]  # a row that one side lacks cannot be judged
    return float(np.abs(analytic - numeric)[~vanished].max(initial=0) / np.abs(numeric[~vanished]).max(initial=1))


def check_jacobian(task_map: TaskMap, engine: KinematicEngine, path: ArrayLike, order: int = 0) -> float:
    """Return how far a map's Jacobian is from finite differences along `path` (S, n). Expect less than 1e-5.

    The error is absolute, or relative to the largest entry where that exceeds one.
    """
    rows = np.atleast_2d(np.asarray(path, dtype=float))
    before = rows[0] - _ASIDE  # a swept distance has a kink where the robot stands still
    problem = MotionProblem(engine, [Task(task_map, order=order)], before, len(rows), optimize_duration=True)
    return jacobian_error(problem.k_order, problem.variables(rows))
