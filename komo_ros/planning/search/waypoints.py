"""What a request's tasks ask of single states, and free states that meet it.

Those are the waypoints of an initial guess, and the states at a pose goal that meet the constraints too, such as the
grip of a second hand.
"""

from collections.abc import Sequence

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.common.numerics import Mode
from komo_ros.planning.base.context import PlanningContext, StateInCollision
from komo_ros.planning.search.local_planner import StateConstraint, project, slid_towards
from komo_ros.planning.tuning import SEARCH
from komo_ros.tasks.frame_maps import ToolPose
from komo_ros.tasks.task import ScheduledTask, Task, is_constraint
from komo_ros.tasks.task_map import is_pointwise, values_of
from komo_ros.validation.requirements import GoalConstraint, PoseGoalConstraint, PoseSetConstraint

_EXACT = 1e-6  # the tolerance of a pose that is to be kept


def _constrained_goals(
    context: PlanningContext,
    tool: ToolPose,
    constraints: list[StateConstraint],
    goals: Array,
    here: Array,
    options: MotionCheckOptions,
) -> Array:
    """Return free states that meet `constraints` and have the tool where one of `goals` has it, the nearest first.

    They come from the goals themselves, and from `here`, which is drawn along in stages so as to keep its posture.
    """
    if (met := project(context, constraints, goals, 0).misses.max(axis=1) <= 1).all():
        return goals
    lacking, own = goals[~met], Task(tool, mode=Mode.EQUALITY, tolerance=_EXACT)
    first, wanted = (tool.evaluate(context.world, q)[0] for q in (here[None], lacking))
    states = np.tile(here, (len(lacking), 1))
    states[1:] += context.rng.generator.normal(0, SEARCH.goal_scatter, states[1:].shape)
    for share in np.linspace(0, 1, SEARCH.goal_stages + 1)[1:]:
        drawn = StateConstraint(own, np.ones(first.shape[1]), first + share * (wanted - first))
        states = project(context, [drawn, *constraints], states, 2).states
    both = [drawn._replace(target=np.vstack([wanted, wanted])), *constraints]
    states, misses, _ = project(context, both, np.vstack([states, lacking]), SEARCH.waypoint_iterations)
    free = [q for q in states[misses.max(axis=1) <= 1] if state_is_free(context.approx, options, q)]
    if not len(states := np.vstack([goals[met], *free])):
        moves = project(context, constraints, goals, SEARCH.goal_stages).states - goals
        return np.asarray(goals[np.abs(moves).max(axis=1) < SEARCH.nearly_met])
    return states[np.square((states - here) / context.limits.velocity).sum(axis=1).argsort()[: SEARCH.goals_kept]]


class Waypoints:
    """The tasks of order zero, step by step. `keys` are the steps at which one begins, or its target changes."""

    def __init__(self, context: PlanningContext, tasks: Sequence[Task], steps: int) -> None:
        self._context, self._misses, self._last = context, 0, steps - 1
        self._failed_goals = 0.0  # minus infinity once one has been found
        self._tables: list[tuple[ScheduledTask, Array, Array]] = []
        keys: set[int] = set()
        for task in tasks:
            if task.order or not is_pointwise(task.map):
                continue
            scheduled = ScheduledTask(task, steps)
            precisions, targets = scheduled.tables(
                values_of(task.map, context.world, context.start.position[None])[0].shape[1]
            )
            precisions = precisions * np.isin(np.arange(steps), scheduled.steps)[:, None]
            active = precisions.any(axis=1)
            changes = np.r_[False, np.diff(targets, axis=0).any(axis=1) | np.diff(precisions != 0, axis=0).any(axis=1)]
            if is_constraint(task) or (changes & active).any():
                self._tables.append((scheduled, precisions, targets))
                keys |= set(np.flatnonzero(changes & active).tolist())
        self.keys = sorted(keys)

    def at(self, step: int) -> list[StateConstraint]:
        """Return what is asked at a step."""
        return [
            StateConstraint(s.task, precisions[step], targets[step])
            for s, precisions, targets in self._tables
            if precisions[step].any()
        ]

    def along(self, first: int, last: int) -> list[StateConstraint]:
        """Return the constraints that hold unchanged from step `first` to step `last`."""
        return [
            StateConstraint(s.task, precisions[last], targets[last])
            for s, precisions, targets in self._tables
            if is_constraint(s.task)
            and precisions[first : last + 1].any(axis=1).all()
            and (targets[first : last + 1] == targets[last]).all()
        ]

    def require_met_at_start(self, start: Array) -> None:
        """Refuse a constraint that covers the start, but does not hold there."""
        constraints = [
            StateConstraint(s.task, *s.held_at_edges(targets.shape[1])[0])
            for s, _, targets in self._tables
            if is_constraint(s.task) and s.span[0] == 0
        ]
        if constraints and (misses := project(self._context, constraints, start[None], 0).misses[0]).max() > 1:
            task = constraints[misses.argmax()].task
            miss = misses.max() * self._context.tolerance_of(task)
            message = f"task '{task.name}' covers the start, and is missed there by {miss:.3g}"
            raise Failure(Status.NO_SOLUTION, f"{message}; {self._context.allowance(task)}")

    def goal_states(
        self, target: GoalConstraint | None, goals: Array, here: Array, options: MotionCheckOptions
    ) -> Array:
        """Return states at a pose goal that meet the last step's constraints too. There may be none this time."""
        context, constraints = self._context, [each for each in self.at(self._last) if is_constraint(each.task)]
        if not constraints or not isinstance(target, PoseGoalConstraint | PoseSetConstraint):
            return goals
        tool = ToolPose(target.frame, target.axes, target.base)
        if len(states := _constrained_goals(context, tool, constraints, goals, here, options)):
            self._failed_goals = -np.inf
        elif (failed := self._failed_goals + 1) < SEARCH.patience:
            self._failed_goals = failed
        else:
            task = constraints[project(context, constraints, goals, 0).misses.min(axis=0).argmax()].task
            message = f"no free state was found at the goal of '{target.frame}' that also meets task '{task.name}'"
            raise Failure(Status.GOAL_UNREACHABLE, message)
        return states

    def follow(self, step: int, previous: Array) -> Array:
        """Return the state near `previous` that best serves a step."""
        return project(self._context, self.at(step), previous[None], 8).states[0]

    def states(self, step: int, previous: Array, options: MotionCheckOptions) -> Array:
        """Return free states that serve a step, the nearest to `previous` first. There may be none this time."""
        context, constraints = self._context, self.at(step)
        box = context.sampling_box(previous[None], SEARCH.sampling_range)
        starts = context.rng.generator.uniform(*box, (SEARCH.waypoint_starts, len(previous)))
        starts = previous + np.linspace(0, 1, len(starts))[:, None] * (starts - previous)
        starts = slid_towards(context, constraints, starts)
        states, misses, costs = project(context, constraints, starts, SEARCH.waypoint_iterations)
        met = misses.max(axis=1) <= 1
        free = np.array([ok and state_is_free(context.approx, options, q) for ok, q in zip(met, states, strict=True)])
        if free.any():
            self._misses = 0 if step == self.keys[-1] else self._misses
            best = states[free & (costs <= 1.5 * costs[free].min() + 1e-6)]
            seconds = (np.abs(best - previous) / context.limits.velocity).sum(axis=1)
            return best[seconds.argsort()[: SEARCH.waypoints_kept]]
        if not any(is_constraint(each.task) for each in constraints):
            return previous[None]
        self._misses += 1
        may_exist = met.any() and context.clock.elapsed() < SEARCH.patience_share * context.parameters.deadline
        if self._misses < (SEARCH.long_patience if may_exist else SEARCH.patience):
            return states[:0]
        nearest = misses.max(axis=1).argmin()
        task = constraints[misses[nearest].argmax()].task
        if met.any() and (contact := context.world.contact(states[nearest])):
            message = f"every state found for task '{task.name}' is in collision: {contact}"
            raise StateInCollision(Status.GOAL_IN_COLLISION, message, contact, states[nearest])
        miss = misses[nearest].max() * context.tolerance_of(task)
        raise Failure(
            Status.GOAL_UNREACHABLE,
            f"no state was found that meets task '{task.name}' at step {step}; the nearest misses by {miss:.3g}, "
            f"and {context.allowance(task)}",
        )
