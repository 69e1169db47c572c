"""Moving configurations onto what some tasks ask of a single configuration."""

from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, Records
from komo_ros.common.residuals import Mode
from komo_ros.jit.decorators import kernel, shared_kernel
from komo_ros.jit.simd import LANES
from komo_ros.jit.vectors import assign
from komo_ros.motion.compiled_maps import CompiledMaps, compile_maps, form_of, read_maps, reader_of
from komo_ros.optim.banded import Banded, reset, solve_in_place
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.pose_ik import long_axes, slid_along
from komo_ros.tasks.task import Task, is_constraint, nearest_signs
from komo_ros.tasks.task_map import quaternion_in

_MOST_STEP = 0.4
_COST_SHARE = 0.03  # of a constraint's weight
_MET = 0.1  # share of its tolerance at which a constraint needs no more steps


class StateConstraint(NamedTuple):
    """A task of order zero at one step: its precision and target there, each (d,). A target may be (S, d)."""

    task: Task
    precision: Array
    target: Array


class Projected(NamedTuple):
    """Configurations (S, n), with what each still lacks."""

    states: Array
    misses: Array  # (S, demands): each constraint's miss over its tolerance; zero for costs
    costs: Array


class CompiledConstraints(NamedTuple):
    """Constraints of built-in maps, as kernels read them."""

    compiled_maps: CompiledMaps
    targets: Array  # (1 or S, d)
    sides: Array  # (2, d): one where an entry must not be above its target, and then where not below
    tolerances: Array  # of each constraint
    limits: Array  # (2, n)
    damping: float


class ProjectionWorkspace(NamedTuple):
    """The scratch of a projection."""

    poses: Array
    errors: Array
    jacobian: Array
    misses: Array
    matrix: Banded
    step: Array


def held_by(
    context: PlanningContext, demands: list[StateConstraint], damping: float = 1e-8
) -> CompiledConstraints | None:
    """Return the demands for a kernel, unless one is a cost or has a map that only Python can read."""
    forms, targets, sides, count = [], [], [], max(len(d.target) if d.target.ndim == 2 else 1 for d in demands)
    for task, precision, target in demands:
        form, at = form_of(task.map), quaternion_in(task.map)
        if form is None or not is_constraint(task) or (at is not None and target.ndim == 2):
            return None
        forms.append(form if at is None else form._replace(near=target[at : at + 4]))
        targets.append(target if target.ndim == 2 and len(target) == count else np.tile(target, (count, 1)))
        sides.append([precision > 0, precision < 0] if task.mode == Mode.INEQUALITY else [precision != 0] * 2)
    tables = np.concatenate(targets, axis=1, dtype=float), np.concatenate(sides, axis=1, dtype=float)
    tolerances = np.array([context.tolerance_of(demand.task) for demand in demands])
    wanted, bound = map(np.ascontiguousarray, tables)
    return CompiledConstraints(
        compile_maps(context.world.kinematic_tree, forms), wanted, bound, tolerances, context.bounds[:2], damping
    )


@kernel
def room_for(bodies: int, entries: int, constraints: int, n: int) -> ProjectionWorkspace:
    """Return the scratch for so many of each."""
    matrix = Banded(np.zeros((n, n + LANES)), np.zeros((0, 0)), np.zeros(n + LANES))
    return ProjectionWorkspace(
        np.empty((bodies, 4, 3)),
        np.empty(entries),
        np.empty((entries, n)),
        np.empty(constraints),
        matrix,
        np.empty(n),
    )


@shared_kernel
def _advance(
    q: Array, errors: Array, jacobian: Array, limits: Array, damping: float, room: ProjectionWorkspace
) -> None:
    """Take one damped least-squares step. A joint that pushes against its limit stays out of it."""
    matrix, step, n, largest = room.matrix, room.step, len(q), _MOST_STEP
    for error in errors:
        damping += 0.1 * error * error
    reset(matrix, damping)
    for i in range(n):
        step[i] = 0.0
        for r in range(len(errors)):
            step[i] -= jacobian[r, i] * errors[r]
            for j in range(i, n):
                matrix.band[i, j - i] += jacobian[r, i] * jacobian[r, j]
        if (q[i] <= limits[0, i] and step[i] < 0.0) or (q[i] >= limits[1, i] and step[i] > 0.0):
            matrix.band[i, 0] += 1e6
    if solve_in_place(matrix, step):
        for j in range(n):
            largest = max(largest, abs(step[j]))
        for j in range(n):
            q[j] = min(max(q[j] + step[j] * _MOST_STEP / largest, limits[0, j]), limits[1, j])


@shared_kernel
def settle(
    bodies: Records, held: CompiledConstraints, q: Array, target: Array, iterations: int, room: ProjectionWorkspace
) -> float:
    """Move `q` onto the constraints. Return the largest miss over its tolerance; the room has each constraint's."""
    errors, jacobian, worst = room.errors, room.jacobian, 0.0
    for count in range(iterations + 1):
        read_maps(bodies, held.compiled_maps, q, room.poses, errors, jacobian)
        i, worst = 0, 0.0
        for f in range(len(held.tolerances)):
            room.misses[f] = 0.0
            for _ in range(held.compiled_maps.frames[f].count):
                weight = held.sides[0 if errors[i] > target[i] else 1, i]
                errors[i] = weight * (errors[i] - target[i])
                for j in range(len(q)):
                    jacobian[i, j] *= weight
                room.misses[f], i = max(room.misses[f], abs(errors[i]) / held.tolerances[f]), i + 1
            worst = max(worst, room.misses[f])
        if worst < _MET or count == iterations:
            break
        _advance(q, errors, jacobian, held.limits, held.damping, room)
    return worst


@kernel
def _settle_all(
    bodies: Records, held: CompiledConstraints, states: Array, iterations: int, chained: bool, misses: Array
) -> None:
    room = room_for(len(bodies), held.targets.shape[1], len(held.tolerances), states.shape[1])
    for s in range(len(states)):
        if chained and s:
            assign(states[s], states[s - 1])
        settle(bodies, held, states[s], held.targets[s % len(held.targets)], iterations, room)
        for f in range(misses.shape[1]):
            misses[s, f] = room.misses[f]


@kernel
def _advance_all(states: Array, errors: Array, jacobians: Array, limits: Array, damping: float) -> None:
    room = room_for(len(states[:0]), errors.shape[1], errors.shape[1], states.shape[1])
    for s in range(len(states)):
        _advance(states[s], errors[s], jacobians[s], limits, damping, room)


def _linearize(
    context: PlanningContext, demands: list[StateConstraint], states: Array
) -> tuple[Array, Array, Projected]:
    residuals, jacobians, misses, costs = [], [], np.zeros((len(states), len(demands))), np.zeros(len(states))
    share = _COST_SHARE if any(is_constraint(demand.task) for demand in demands) else 1.0
    for index, (task, precision, target) in enumerate(demands):
        values, jacobian = reader_of(task.map, context.world)(states)
        signs = nearest_signs(task.map, values, target)
        error = (signs * values - target) * np.sign(precision)
        weights = np.where((error < 0) & (task.mode in (Mode.INEQUALITY, Mode.HINGE)), 0.0, np.abs(np.sign(precision)))
        if is_constraint(task):
            misses[:, index] = np.abs(error * weights).max(axis=1) / context.tolerance_of(task)
        else:
            costs += np.square(error * weights * precision).sum(axis=1)
            weights = weights * np.abs(precision) / np.abs(precision).max() * share
        residuals.append(weights * error)
        jacobians.append((weights * signs * np.sign(precision))[:, :, None] * jacobian)
    parts = (np.ascontiguousarray(np.nan_to_num(np.concatenate(each, axis=1))) for each in (residuals, jacobians))
    return next(parts), next(parts), Projected(states, np.nan_to_num(misses, nan=np.inf), costs)


def slid_towards(context: PlanningContext, demands: list[StateConstraint], states: Array) -> Array:
    """Return the states, moved along any long axes to where `project` can meet the demands."""
    if not demands or not long_axes(context).any():
        return states
    errors, jacobians, _ = _linearize(context, demands, states)
    return slid_along(context, states, jacobians, errors)


def project(
    context: PlanningContext,
    demands: list[StateConstraint],
    states: Array,
    iterations: int,
    least_damping: float = 1e-8,
    chained: bool = False,
) -> Projected:
    """Take damped least-squares steps within the joint limits. Costs count only in the first half of them.

    If they are `chained`, a kernel starts each state from the result of the one before, which suits places on a route.
    """
    states = np.array(states, dtype=float, order="C")
    if demands and (held := held_by(context, demands, least_damping)) is not None:
        misses = np.empty((len(states), len(demands)))
        _settle_all(context.world.model.bodies, held, states, iterations, chained, misses)
        context.clock.check()
        return Projected(states, misses, np.zeros(len(states)))
    hard = [demand for demand in demands if is_constraint(demand.task)]
    for count in range(iterations):
        residuals, jacobians, result = _linearize(
            context, hard if hard and 2 * count >= iterations else demands, states
        )
        if len(hard) == len(demands) and result.misses.max(initial=0) < _MET:
            return result
        _advance_all(states, residuals, jacobians, context.bounds[:2], least_damping)
        context.clock.check()
    return _linearize(context, demands, states)[2]
