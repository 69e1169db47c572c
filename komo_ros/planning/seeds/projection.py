"""Moving many configurations at once onto what some tasks ask of a single configuration."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.motion.task import Task, is_constraint, nearest_signs
from komo_ros.motion.task_map import values_of
from komo_ros.optim.problem import Mode
from komo_ros.planning.job import Job

_MOST_STEP = 0.4
_COST_SHARE = 0.03  # of a constraint's weight


class Demand(NamedTuple):
    """A task of order zero at one step: its precision and target there, each (d,). A target may be (S, d)."""

    task: Task
    precision: Array
    target: Array


class Projected(NamedTuple):
    """Configurations (S, n), with what each still lacks."""

    states: Array
    misses: Array  # (S, demands): each constraint's miss over its tolerance; zero for costs
    costs: Array


def _linearize(job: Job, demands: list[Demand], states: Array) -> tuple[Array, Array, Projected]:
    residuals, jacobians, misses, costs = [], [], np.zeros((len(states), len(demands))), np.zeros(len(states))
    for index, (task, precision, target) in enumerate(demands):
        values, jacobian = values_of(task.map, job.world, states)
        signs = nearest_signs(task.map, values, target)
        error = (signs * values - target) * np.sign(precision)
        weights = np.where((error < 0) & (task.mode in (Mode.INEQUALITY, Mode.HINGE)), 0.0, np.abs(np.sign(precision)))
        if is_constraint(task):
            misses[:, index] = np.abs(error * weights).max(axis=1) / job.tolerance_of(task)
        else:
            costs += np.square(error * weights * precision).sum(axis=1)
            weights = (
                weights
                * np.abs(precision)
                / np.abs(precision).max()
                * (_COST_SHARE if any(is_constraint(d.task) for d in demands) else 1)
            )
        residuals.append(weights * error)
        jacobians.append((weights * signs * np.sign(precision))[:, :, None] * jacobian)
    return (
        np.hstack(residuals),
        np.concatenate(jacobians, axis=1),
        Projected(states, np.nan_to_num(misses, nan=np.inf), costs),
    )


def project(job: Job, demands: list[Demand], states: Array, iterations: int, least_damping: float = 1e-8) -> Projected:
    """Take damped least-squares steps within the joint limits. Costs count only in the first half of them."""
    hard = [demand for demand in demands if is_constraint(demand.task)]
    lower, upper, identity = job.limits.lower, job.limits.upper, np.eye(states.shape[1])
    for count in range(iterations):
        current = hard if hard and 2 * count >= iterations else demands
        residuals, jacobians, result = _linearize(job, current, states)
        if len(hard) == len(demands) and result.misses.max(initial=0) < 0.1:
            return result
        gradients = np.nan_to_num((residuals[:, None] @ jacobians)[:, 0])
        pinned = ((states <= lower) & (gradients > 0)) | ((states >= upper) & (gradients < 0))
        damping = 0.1 * np.square(residuals).sum(axis=1, keepdims=True) + least_damping + 1e6 * pinned
        matrices = (
            np.nan_to_num(jacobians.transpose(0, 2, 1) @ jacobians)
            + np.nan_to_num(damping, nan=1.0)[:, :, None] * identity
        )
        steps = np.linalg.solve(matrices, -gradients[:, :, None])[:, :, 0]
        states = np.clip(
            states + steps * _MOST_STEP / np.abs(steps).max(axis=1, keepdims=True, initial=_MOST_STEP), lower, upper
        )
        job.watch.check()
    return _linearize(job, demands, states)[2]
