"""The terms that the planner optimizes: its own for time, smoothness, limits and collisions, and the request's.

Constraints are scaled so that a residual of `SLACK` is harmless, and the planner's own costs sum to well below one.

A constraint that an end of the motion meets only to within its tolerance is relaxed. Enforced exactly from the first
step on, it would ask for a jump. A spline that jumps in one step swings wider in each next one, and the duration that
fits those swings is absurd. So the optimizer gets a range that includes the end, and narrows away from it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.numerics import Mode
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.compiled_maps import FORMS, AffinePoseMap, form_of, reader_of
from komo_ros.motion.resampling import with_edges
from komo_ros.motion.spline_problem import CompiledTerms, SplineTerms
from komo_ros.planning.base.context import SLACK, PlanningContext
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.search.timing import holds_speed
from komo_ros.planning.trajopt.efforts import EffortTerms
from komo_ros.planning.trajopt.terms import ALL_RATES, NEAR_RATES, DefaultTerms, TermWeights, make_finder
from komo_ros.planning.tuning import TRAJOPT
from komo_ros.tasks.frame_maps import FrameAcceleration, FrameSpeed, relative_states
from komo_ros.tasks.joint_maps import JointState
from komo_ros.tasks.task import ScheduledTask, Task, is_constraint, nearest_signs
from komo_ros.tasks.task_map import TaskMap, is_pointwise, quaternion_in, values_of
from komo_ros.trajectory.spline import Spline


class _Signed(TaskMap):
    """Entries of another map, each with a sign. A quaternion takes the sign nearest to `target`."""

    def __init__(self, task_map: TaskMap, target: Array, entries: IntArray, signs: Array) -> None:
        self._map, self._target, self._entries, self._signs = task_map, target, entries, signs

    def form(self) -> AffinePoseMap | None:
        """Return the same entries of the other map's form."""
        if (form := form_of(self._map)) is None:
            return None
        table, at = self._signs[:, None] * form.table[self._entries], quaternion_in(self._map)
        table[:, -2:].sort()  # a dead zone's two ends change places with the sign
        return form._replace(table=table, near=form.near if at is None else self._target[at : at + 4])

    def of(self, values: Array) -> Array:
        """Return this map's values, given the other's."""
        return self._signs * (nearest_signs(self._map, values, self._target) * values)[:, self._entries]

    def evaluate(self, engine: KinematicEngine, q: Array) -> tuple[Array, Array]:
        values, jacobian = values_of(self._map, engine, q)
        flips = nearest_signs(self._map, values, self._target)
        rates = (flips[:, :, None] * jacobian)[:, self._entries]
        return self.of(values), self._signs[:, None] * rates


FORMS[_Signed] = _Signed.form


def _relaxed(context: PlanningContext, task: Task, guess: Spline, inset: float, end_is_given: bool) -> Task | None:
    """Return the inequality that replaces a constraint, scaled for the optimizer, or None if it needs none."""
    covered = np.array([task.window[0] == 0, task.window[1] == 1 and end_is_given])
    if task.order or not is_pointwise(task.map) or not covered.any() or task.window[0] == task.window[1]:
        return None
    steps, tolerance = len(guess.controls), context.tolerance_of(task)
    ends, scheduled = np.array([context.start.position, guess.controls[-1]]), ScheduledTask(task, steps)
    values = reader_of(task.map, context.world)(ends)[0]
    size = values.shape[1]
    precisions, targets = scheduled.wanted(size)
    largest_miss = np.abs(values - targets[[0, -1]]).max(initial=0)
    if task.mode == Mode.EQUALITY and largest_miss <= TRAJOPT.negligible_miss * tolerance:
        return None
    moves = (targets != targets[0]).any()
    if (np.sign(precisions) != np.sign(precisions[0])).any() or (moves and quaternion_in(task.map) is not None):
        return None
    entries = np.flatnonzero(precisions[0])
    signs, inner = np.sign(precisions[0, entries]), -inset
    if task.mode == Mode.EQUALITY:
        entries, signs, inner = np.tile(entries, 2), np.concatenate([signs, -signs]), TRAJOPT.inner_range / (1 + inset)
    signed = _Signed(task.map, targets[0], entries, signs)
    centres = signs * targets[np.clip(np.arange(steps) - scheduled.steps[0], 0, len(targets) - 1)][:, entries]
    misses = np.where(covered[:, None], (signed.of(values) - centres[[0, -1]]) / tolerance, -np.inf)
    misses[misses.max(axis=1, initial=0) > 1] = -np.inf  # an end that the optimizer has yet to move
    if misses.max(initial=-np.inf) <= (TRAJOPT.inner_range if moves else min(inner, 0) + TRAJOPT.negligible_miss):
        return None
    done = np.arange(1, steps + 1) / steps
    away = np.minimum(np.array([done, 1 - done]) / TRAJOPT.fade, 1.0)
    fades = 1 - away**2 * (3 - 2 * away)
    allowed = inner + (fades[:, :, None] * np.maximum(misses - inner, 0)[:, None]).max(axis=0)
    room = np.clip(1 - allowed, TRAJOPT.least_room, 1.0) * tolerance
    return replace(
        task, map=signed, mode=Mode.INEQUALITY, precision=2 * SLACK / room, target=centres + allowed * tolerance
    )


class CollisionResolution(NamedTuple):
    """How finely one round of optimization looks at collisions, and how strictly it takes the request's tasks."""

    substeps: int
    tolerance: float
    stiffness: float
    inset: float = 0.0  # tolerances by which inequalities are tightened at the steps, so as to hold between them


def _scaled(task: Task, tolerance: float, inset: float) -> Task:
    """Return a request's constraint with the precision that its tolerance calls for."""
    signs, target = np.sign(task.precision), task.target
    # Flat lists may be by step or by dimension, so two of different shapes cannot be combined here.
    combine = np.shape(signs) == np.shape(target) or not (np.ndim(signs) and np.ndim(target))
    if inset and task.mode == Mode.INEQUALITY and combine:
        target = (0.0 if target is None else target) - inset * tolerance * signs
    return replace(task, precision=signs * 2 * SLACK / tolerance, target=target)


def _per_metre(context: PlanningContext, problem: Problem) -> float:
    """Return the weight of a metre inside the margin. An unconstrained move may use some, so its steps get further."""
    least, most = TRAJOPT.usable_depths
    return SLACK / min(max(problem.is_plain * TRAJOPT.usable_margin * context.parameters.collision_margin, least), most)


def _default_terms(
    context: PlanningContext, problem: Problem, guess: Spline, resolution: CollisionResolution, nominal_dt: float
) -> DefaultTerms:
    parameters, steps, bounds = context.parameters, len(guess.controls), context.bounds
    share, strictness = (1.0, 1.0) if problem.can_retime else (TRAJOPT.fixed_time_share, TRAJOPT.fixed_time_weight)
    smoothness = [
        [TRAJOPT.velocity_weight / (math.sqrt(steps) * nominal_dt)],
        [TRAJOPT.acceleration_weight / (math.sqrt(steps) * nominal_dt**2)],
    ]
    roughness = smoothness / bounds[2:4]
    if share != 1:
        bounds = bounds * [[1.0], [1.0], [share], [share], [share]]
    timed = not (parameters.duration or any(map(holds_speed, problem.tasks)))
    weight, finder = parameters.collision_precision, None
    if weight:
        path, sweeps = np.concatenate([context.start.position[None], guess.controls]), resolution[:2]
        finder = make_finder(context.approx, path, max(parameters.collision_margin, 1e-3), problem.straight, sweeps)
    collision = resolution.stiffness * _per_metre(context, problem) if weight < 0 else math.sqrt(weight)
    mode, duration = Mode.INEQUALITY if weight < 0 else Mode.HINGE, timed * TRAJOPT.time_weight / (nominal_dt * steps)
    lookahead = NEAR_RATES if problem.is_plain else ALL_RATES
    weights = TermWeights(
        roughness, bounds, TRAJOPT.position_weight * strictness, strictness, duration, collision, int(mode), lookahead
    )
    return DefaultTerms(weights, finder)


def _is_left_to_timer(
    context: PlanningContext, problem: Problem, limit: FrameAcceleration, guess: Spline, nominal_dt: float
) -> bool:
    """Return whether a tool's acceleration is so low that it sets the pace throughout.

    The optimizer would then tear up the path to shorten it, so it is better kept by timing the path afterwards. Under a
    speed limit the optimizer keeps a lower one too, since it would else take tight bends at that speed.
    """
    positions = relative_states(context.world, limit.frame, limit.relative_to, guess.points()).position
    seconds = 2 * math.sqrt(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum() / limit.limit)
    share = 1.0 if any(isinstance(task.map, FrameSpeed) for task in problem.tasks) else TRAJOPT.mild_acceleration
    return problem.can_retime and seconds > share * nominal_dt * len(guess.controls)


def formulate(
    context: PlanningContext, problem: Problem, guess: Spline, resolution: CollisionResolution, nominal_dt: float
) -> SplineTerms:
    """Return all terms for improving `guess`. At `nominal_dt` the initial guess would just keep the limits."""
    parameters, steps, tasks = context.parameters, len(guess.controls), list[Task]()
    if weight := parameters.final_velocity_precision:
        last = (steps - 2) / steps  # the two steps after this one only bring the acceleration to zero
        tasks.append(
            Task(JointState(), order=1, window=(last, last), precision=math.sqrt(weight), name="final_velocity")
        )
    tasks += problem.end_tasks or ()
    for task in problem.tasks:
        if isinstance(task.map, FrameAcceleration) and (
            (resolution.inset and problem.can_retime and any(problem.straight))  # it may be why a run missed a line
            or _is_left_to_timer(context, problem, task.map, guess, nominal_dt)
        ):
            continue
        if not is_constraint(task):
            tasks.append(task)
        elif relaxed := _relaxed(context, task, guess, resolution.inset, problem.goal.target is not None):
            tasks += with_edges(relaxed, context.world, guess)
        else:
            parts = with_edges(task, context.world, guess)
            tasks += [_scaled(part, context.tolerance_of(task), resolution.inset) for part in parts]
    compiled: list[CompiledTerms] = [_default_terms(context, problem, guess, resolution, nominal_dt)]
    if dynamics := context.timing.dynamics:
        ends = np.array([context.start.position, guess.controls[-1]])
        compiled.append(EffortTerms(dynamics, ends, 1.0 if problem.can_retime else TRAJOPT.fixed_effort_share))
    return SplineTerms(context.world, tasks, guess, compiled, context.clock.check)
