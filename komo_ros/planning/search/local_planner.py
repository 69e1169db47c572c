"""The edges of a search: straight lines in joint space, or chains of short steps that are projected onto constraints.

The second kind is the extension of Berenson et al., "Manipulation planning on constraint manifolds" (CBiRRT, 2009).
A kernel that takes `projector` is compiled once with one and once with None, so a straight edge pays nothing for it.

Projection is damped least squares within the joint limits, in one kernel for every task map. It evaluates the built-in
maps itself. For any other it calls back to Python, once in each iteration for all its states.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import ApproxData
from komo_ros.approx.motion_check import MotionCheckOptions, check_motion
from komo_ros.common.arrays import Array, Records
from komo_ros.common.numerics import Mode
from komo_ros.ik.dls import JointBounds, NormalEquations, add_row, advance, clear, make_equations
from komo_ros.ik.tuning import TUNING as IK_TUNING
from komo_ros.jit.decorators import inner_kernel, shared_kernel
from komo_ros.jit.interrupt import Interruptible, is_interrupted
from komo_ros.jit.simd import LANES
from komo_ros.jit.vectors import apart, assign, mix
from komo_ros.motion.compiled_maps import AffinePoseMap, CompiledMaps, compile_maps, form_of, read_maps, reader_of
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.pose_ik import long_axes, slid_along
from komo_ros.planning.tuning import SEARCH
from komo_ros.tasks.task import Task, is_constraint, nearest_signs
from komo_ros.tasks.task_map import quaternion_in

_COST_TOLERANCE = 1e-12  # a cost is never met, so it takes every step


class StateConstraint(NamedTuple):
    """A task of order zero at one step: its precision and target there, each (d,). A target may be (S, d)."""

    task: Task
    precision: Array
    target: Array


class Projected(NamedTuple):
    """States (S, n), with what each still lacks."""

    states: Array
    misses: Array  # (S, constraints): each one's miss over its tolerance; zero for costs
    costs: Array


class ProjectionWorkspace(NamedTuple):
    """What a projection of S states writes. The d entries of all constraints follow each other."""

    states: Array  # (S, n), which are moved in place
    errors: Array  # (S, d), weighted
    misses: Array  # (S,): the largest error over its tolerance
    values: Array  # (S, d), or one row if the kernel evaluates the maps
    jacobians: Array  # likewise (S or 1, d, n + LANES), weighted and ending in zeros
    poses: Array  # of the bodies
    equations: NormalEquations


class Projector(NamedTuple):
    """Constraints as kernels read them, with one thread's workspace."""

    bodies: Records
    maps: CompiledMaps
    in_python: bool  # whether the maps are evaluated there; `maps` is then empty
    targets: Array  # (1 or S, d)
    weights: Array  # (2, d): of an entry that is above its target, and of one that is below
    tolerances: Array  # (d,)
    bounds: JointBounds
    damping: float  # at least
    workspace: ProjectionWorkspace


@inner_kernel
def _linearize(projector: Projector, s: int) -> float:
    """Fill the normal equations of state `s`, and write its errors and its miss. Return the squared error."""
    work, target = projector.workspace, projector.targets[s % len(projector.targets)]
    values, jacobian = work.values[s % len(work.values)], work.jacobians[s % len(work.values)]
    if not projector.in_python:
        read_maps(projector.bodies, projector.maps, work.states[s], work.poses, values, jacobian)
    clear(work.equations)
    squared = work.misses[s] = 0.0
    for i in range(len(values)):
        weight = projector.weights[0 if values[i] > target[i] else 1, i]
        error = work.errors[s, i] = np.inf if np.isnan(values[i]) else weight * (values[i] - target[i])
        squared, work.misses[s] = squared + error * error, max(work.misses[s], abs(error) / projector.tolerances[i])
        for j in range(work.states.shape[1]):
            jacobian[i, j] *= weight
        if weight != 0.0:
            add_row(work.equations, jacobian[i], -error)
    return squared


@inner_kernel
def _project_rows(projector: Projector, first: int, end: int, iterations: int) -> None:
    work = projector.workspace
    for count in range(iterations + 1):
        if projector.in_python and is_interrupted():  # this evaluates the maps: see `projecting`
            work.misses[first] = np.inf
            return
        moved = False
        for s in range(first, end):
            if count and work.misses[s] < SEARCH.met:
                continue
            damping = projector.damping + IK_TUNING.error_damping * _linearize(projector, s)
            if count < iterations and SEARCH.met <= work.misses[s] < np.inf:
                advance(work.equations, work.states[s], projector.bounds, damping, SEARCH.projection_step)
                moved = True
        if not moved:
            return


@shared_kernel
def project_states(projector: Projector, iterations: int, chained: bool) -> None:
    """Move the workspace's states onto the constraints. If `chained`, each starts from the result of the one before."""
    states = projector.workspace.states
    together = 1 if chained else max(len(states), 1)
    for first in range(0, len(states), together):
        if first:
            assign(states[first], states[first - 1])
        _project_rows(projector, first, first + together, iterations)


def _forms(constraints: Sequence[StateConstraint]) -> list[AffinePoseMap]:
    """Return all the maps in the form that kernels evaluate, or none."""
    forms = []
    for task, _, target in constraints:
        form, at = form_of(task.map), quaternion_in(task.map)
        if form is None or (at is not None and target.ndim == 2):
            return []
        forms.append(form if at is None else form._replace(near=target[at : at + 4]))
    return forms


def _cost_weight(constraints: Sequence[StateConstraint]) -> float:
    """Return the weight of each cost's most precise entry."""
    return SEARCH.cost_weight if any(is_constraint(each.task) for each in constraints) else 1.0


def _projector(
    context: PlanningContext,
    constraints: Sequence[StateConstraint],
    forms: list[AffinePoseMap],
    states: Array,
    damping: float,
) -> Projector:
    (count, n), bodies = states.shape, context.world.model.bodies
    size = sum(len(each.precision) for each in constraints)
    targets = np.empty((count if any(each.target.ndim == 2 for each in constraints) else 1, size))
    weights, tolerances, end = np.empty((2, size)), np.full(size, _COST_TOLERANCE), 0
    for task, precision, target in constraints:
        own = slice(end, end := end + len(precision))
        one_sided = task.mode in (Mode.INEQUALITY, Mode.HINGE)
        targets[:, own], weights[:, own] = target, (precision > 0, precision < 0) if one_sided else precision != 0
        if is_constraint(task):
            tolerances[own] = context.tolerance_of(task)
        else:
            weights[:, own] *= np.abs(precision) / np.abs(precision).max() * _cost_weight(constraints)
    rows = 1 if forms else count
    results = np.array(states, dtype=float, order="C"), np.empty((count, size)), np.empty(count)
    scratch = np.empty((rows, size)), np.zeros((rows, size, n + LANES)), np.empty((len(bodies), 4, 3))
    workspace = ProjectionWorkspace(*results, *scratch, make_equations(n))
    maps, bounds = compile_maps(context.world, forms), (context.bounds[0], context.bounds[1], np.zeros(n, bool))
    return Projector(bodies, maps, not forms, targets, weights, tolerances, bounds, damping, workspace)


@contextlib.contextmanager
def projecting(
    context: PlanningContext,
    constraints: Sequence[StateConstraint],
    states: Array,
    damping: float = 1e-8,
    in_python: bool = False,
) -> Iterator[Projector]:
    """Give a projector for a copy of `states`. If it is `in_python`, it works only in this block and this thread.

    A kernel's way to call Python is to ask whether it is interrupted. So the check that answers also evaluates the
    maps, and whatever a map raises ends the block.
    """
    projector = _projector(context, constraints, [] if in_python else _forms(constraints), states, damping)
    readers = [reader_of(each.task.map, context.world) for each in constraints if projector.in_python]

    def evaluate() -> None:
        context.clock.check()
        work, end = projector.workspace, 0
        with Interruptible(context.clock.check):  # a map may run kernels of its own
            for (task, precision, target), read in zip(constraints, readers, strict=True):
                (values, jacobians), own = read(work.states), slice(end, end := end + len(precision))
                if quaternion_in(task.map) is not None:
                    signs = nearest_signs(task.map, values, target)
                    values, jacobians = signs * values, signs[:, :, None] * jacobians
                work.values[:, own], work.jacobians[:, own, :-LANES] = values, jacobians

    with Interruptible(evaluate) if projector.in_python else contextlib.nullcontext():
        yield projector


def project(
    context: PlanningContext,
    constraints: Sequence[StateConstraint],
    states: Array,
    iterations: int,
    least_damping: float = 1e-8,
    chained: bool = False,
) -> Projected:
    """Move states (S, n) onto constraints. Costs among those count only in the first half of the iterations.

    If `chained`, each state starts from the result of the one before, which suits the points of a Cartesian path. That
    is not done if a map runs in Python, which is quick only for many states at once.
    """
    hard = [each for each in constraints if is_constraint(each.task)]
    if iterations and 0 < len(hard) < len(constraints):
        with projecting(context, constraints, states, least_damping) as projector:
            project_states(projector, iterations - iterations // 2, False)
        states = project(context, hard, projector.workspace.states, iterations // 2, least_damping).states
        iterations = 0
    with projecting(context, constraints, states, least_damping) as projector:
        project_states(projector, iterations, chained and not projector.in_python)
    context.clock.check()
    work, end = projector.workspace, 0
    misses, costs = np.zeros((len(states), len(constraints))), np.zeros(len(states))
    for index, (task, precision, _) in enumerate(constraints):
        errors = np.abs(work.errors[:, end : (end := end + len(precision))])
        if is_constraint(task):
            misses[:, index] = errors.max(axis=1) / context.tolerance_of(task)
        else:
            costs += np.square(errors * np.abs(precision).max() / _cost_weight(constraints)).sum(axis=1)
    return Projected(work.states, misses, costs)


def slid_towards(context: PlanningContext, constraints: Sequence[StateConstraint], states: Array) -> Array:
    """Return the states, moved along any long axes to where `project` can meet the constraints."""
    if not constraints or not long_axes(context).any():
        return states
    with projecting(context, constraints, states, in_python=True) as projector:  # which keeps every state's Jacobian
        project_states(projector, 0, False)
    jacobians, errors = projector.workspace.jacobians[:, :, :-LANES], projector.workspace.errors
    return slid_along(context, states, np.nan_to_num(jacobians), np.nan_to_num(errors, posinf=0.0))


@shared_kernel
def follow_edge(
    approx: ApproxData,
    options: MotionCheckOptions,
    projector: Projector | None,
    start: Array,
    end: Array,
    least_share: float,
    longest: float,
    states: Array,
) -> tuple[int, bool]:
    """Go towards `end` while the motion looks free. Write the `states` passed; return their count, and if it arrived.

    A straight edge gives one state, or none if it is blocked within `least_share` of its length. A projected edge
    also stops where it gets no nearer, or would be longer than `longest`. It arrives at the projection of `end`.
    """
    if projector is None:
        share = check_motion(approx, options, start, end, least_share)
        mix(start, end, share, states[0])
        return int(share > least_share or share == 1.0), share == 1.0
    q, here, left, step = projector.workspace.states[0], start, apart(start, end), options.resolution
    in_one_sweep = MotionCheckOptions(options.clearance, options.tolerance, 2.0 * step)
    for count in range(len(states)):
        mix(here, end, 1.0 if left <= step else step / left, q)
        project_states(projector, SEARCH.edge_iterations, False)
        approx.data.work[0] += SEARCH.projection_work
        length, before, left = apart(here, q), left, apart(q, end)
        arrived, longest = before <= step and left < 0.5 * step, longest - length
        if (
            projector.workspace.misses[0] > 1.0
            or length > 2.0 * step
            or longest < 0.0
            or not (arrived or before - left > 0.2 * step)
            or check_motion(approx, in_one_sweep, here, q, 1.0) < 1.0
        ):
            return count, False
        here = states[count]
        assign(here, q)
        if arrived:
            return count + 1, True
    return len(states), False
