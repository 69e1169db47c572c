"""The tasks that the planner optimizes: its own for time, smoothness, limits and collisions, and the request's.

Constraints are scaled so that a residual of `SLACK` is harmless, and the planner's own costs sum to well below one.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from komo_ros.collision.layout import Layout
from komo_ros.common.arrays import Array, IntArray
from komo_ros.motion.collision_maps import LOOKAHEAD, Collisions, margins_at, strict_where_resting
from komo_ros.motion.joint_maps import Bounds, JointState, Roughness, Time
from komo_ros.motion.spline import Spline
from komo_ros.motion.task import Task, is_constraint
from komo_ros.motion.task_map import Rows
from komo_ros.motion.window_edges import with_edges
from komo_ros.optim.problem import Mode
from komo_ros.planning.job import SLACK, Job
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.easing import eased
from komo_ros.planning.timing import rate_limits, sets_pace

MOST_STEP = 0.5  # radians or metres that the optimizer moves a control point at once
_TIME = 0.5  # the residual of the seed's duration
_SPEED, _BEND = 0.15, 0.1  # the residuals of a joint that is at its limit throughout
_PER_METRE, _PER_RADIAN = 20.0, 10.0
_BACKED_OFF, _STRICT = 0.985, 4.0  # where the duration cannot be stretched afterwards
_TAPER_STEPS = 4
_LINK_LOOKAHEAD = 0.005  # metres
_END = (1.0, 1.0)


class Effort(NamedTuple):
    """How finely one round of optimization looks at collisions, and how strictly it takes the request's tasks."""

    substeps: int
    tolerance: float
    stiffness: float
    inset: float = 0.0  # tolerances by which inequalities are tightened at the steps, so as to hold between them


class _TaperedCollisions(Collisions):
    """The margin shrinks towards a start or an end that lies inside it, and along a straight stretch that does."""

    _precision = 1e-4

    def __init__(self, job: Job, guess: Spline, effort: Effort, straight: tuple[float, float]) -> None:
        margin, layout = max(job.parameters.collision_margin, 1e-3), job.world.layout
        super().__init__(margin=margin, substeps=effort.substeps, tolerance=effort.tolerance)
        count, path = len(guess.controls), np.vstack([job.start.position, guess.controls])
        leaving, arriving = (round(share * count) for share in straight)
        self._first, self._last = (
            np.min([margins_at(layout, q, margin, effort.tolerance) for q in states], axis=0)
            for states in (path[: max(leaving, 1)], path[-min(arriving + 2, count) if arriving else -1 :])
        )
        # Two links that are near at an end may be so at all times, so their margin does not grow back.
        between_links = ~layout.bodies["in_scene"][layout.pairs["b"]]
        self._give = layout.pairs["give"].copy()
        self._widest = np.where(between_links, np.minimum(np.minimum(self._first, self._last), margin / 2), margin)
        self._widest[between_links & (self._give > 0)] = margin / 2
        # Many links are built a few centimetres apart. Seen as further apart, they have a row only near their margin.
        self._further = np.where(
            between_links, margin + LOOKAHEAD - np.maximum(self._widest, 0.0) - _LINK_LOOKAHEAD, 0.0
        )
        self._pairs = layout._replace(pairs=layout.pairs.copy())
        self._pairs.pairs["padding"] -= self._further
        self._after, self._before = (
            margin * (np.maximum(np.arange(count) - held, 0) / _TAPER_STEPS) ** 2 for held in (leaving, arriving)
        )

    def _layout(self, engine: Any) -> Layout:
        return self._pairs

    def _margins(self, steps: IntArray, pairs: IntArray) -> Array:
        rise = 1 + self._give[pairs] / self.margin  # a pair that rests has further to go
        after, before = rise * self._after[steps], rise * self._before[-1 - steps]
        tapered = np.minimum(self._first[pairs] + after, self._last[pairs] + before)
        return np.asarray(np.minimum(tapered, self._widest[pairs]) + self._further[pairs])

    def _weighed(self, rows: Rows, pairs: IntArray) -> Rows:
        if not self._give.any():
            return rows
        grown = np.minimum(self._after[rows.steps], self._before[-1 - rows.steps]) / self.margin
        return strict_where_resting(rows, self._give[pairs], grown)


def _scaled(task: Task, tolerance: float, inset: float) -> Task:
    """Return a request's constraint with the precision that its tolerance calls for."""
    signs, target = np.sign(task.precision), task.target
    # Flat lists may be by step or by dimension, so two of different shapes cannot be combined here.
    if (
        inset
        and task.mode == Mode.INEQUALITY
        and (np.shape(signs) == np.shape(target) or not (np.ndim(signs) and np.ndim(target)))
    ):
        target = (0.0 if target is None else target) - inset * tolerance * signs
    return replace(task, precision=signs * 2 * SLACK / tolerance, target=target)


def formulate(job: Job, problem: Problem, guess: Spline, effort: Effort, natural_tau: float) -> list[Task]:
    """Return all tasks for improving `guess`. At `natural_tau` the seed would just keep the limits."""
    parameters, steps, limits = job.parameters, len(guess.controls), job.limits
    rates, (share, strictness) = rate_limits(job), (1.0, 1.0) if problem.can_retime else (_BACKED_OFF, _STRICT)
    tasks = [
        Task(Roughness(_SPEED / (math.sqrt(steps) * natural_tau * rates[0])), order=1, name="path_length"),
        Task(Roughness(_BEND / (math.sqrt(steps) * natural_tau**2 * rates[1])), order=2, name="smoothness"),
        Task(
            Bounds(limits.lower, limits.upper, MOST_STEP),
            mode=Mode.INEQUALITY,
            precision=_PER_RADIAN * strictness,
            name="position_limits",
        ),
    ]
    for order, (name, limit) in enumerate(zip(("velocity", "acceleration", "jerk"), rates, strict=True), 1):
        tasks.append(
            Task(
                Bounds(-share * limit, share * limit),
                mode=Mode.INEQUALITY,
                order=order,
                precision=strictness,
                name=f"{name}_limits",
            )
        )
    if not (parameters.duration or any(map(sets_pace, problem.tasks))):
        tasks.append(Task(Time(), window=_END, precision=_TIME / (natural_tau * steps), name="duration"))
    if weight := parameters.collision_precision:
        precision = effort.stiffness * _PER_METRE if weight < 0 else math.sqrt(weight)
        mode = Mode.INEQUALITY if weight < 0 else Mode.COST
        collisions = _TaperedCollisions(job, guess, effort, problem.straight)
        tasks.append(Task(collisions, mode=mode, precision=precision, name="collision_margin"))
    if weight := parameters.final_velocity_precision:
        last = (steps - 2) / steps  # the two steps after this one only bring the acceleration to zero
        tasks.append(
            Task(JointState(), order=1, window=(last, last), precision=math.sqrt(weight), name="final_velocity")
        )
    tasks += problem.end_tasks or ()
    for task in problem.tasks:
        if not is_constraint(task):
            tasks.append(task)
        elif band := eased(job, task, guess, effort.inset, problem.goal.target is not None):
            tasks += with_edges(band, job.world, guess)
        else:
            parts = with_edges(task, job.world, guess)
            tasks += [_scaled(part, job.tolerance_of(task), effort.inset) for part in parts]
    return tasks
