"""A request as the later stages read it: where it goes, its tasks, and what the validator will hold it to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode
from komo_ros.motion.problem import TaskTerms
from komo_ros.motion.resampling import finer, parts_needed
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.parameters import most_steps
from komo_ros.planning.goals.goal import ResolvedGoal
from komo_ros.planning.tuning import GOALS
from komo_ros.tasks.joint_maps import Time, Torque
from komo_ros.tasks.task import Task, is_constraint
from komo_ros.tasks.task_map import is_pointwise
from komo_ros.timing.limits import TimingLimits
from komo_ros.trajectory.spline import FEWEST_STEPS, KNOT
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.requirements import MOST_CLEARANCE, GoalConstraint, Requirements
from komo_ros.validation.task_checks import TaskConstraint
from komo_ros.validation.validator import Invalid, Valid, validate

STEPS_WITH_TASKS = 40


class Problem(NamedTuple):
    """What one motion must do."""

    goal: ResolvedGoal
    tasks: tuple[Task, ...]  # the request's, then the goal's
    end_tasks: Sequence[Task] | None  # None if the optimizer leaves the last configuration where the guess has it
    steps: int  # zero unless the parameters or a task's values by step fix them
    can_retime: bool  # whether the duration may be scaled after optimizing, with only the rate limits to mind
    requirements: Requirements
    straight: tuple[float, float] = (0.0, 0.0)  # the shares of the duration that a depart and an approach take
    ends_at_dead_end: bool = False  # whether a Cartesian path is given up at a pose that no sampled posture serves

    @property
    def free_end(self) -> bool:
        """Whether the optimizer moves the last configuration."""
        return self.end_tasks is not None

    @property
    def is_plain(self) -> bool:
        """Whether any free curve between its two fixed ends will do, once the duration is fitted to it."""
        return self.can_retime and not (self.tasks or self.free_end)

    @property
    def takes_any_timing(self) -> bool:
        """Whether parts of the motion may be slowed or quickened by themselves, since no task speaks of their times."""
        is_timeless = all(tuple(task.window) in ((0, 1), (1, 1)) for task in self.tasks)
        return self.can_retime and not self.steps and is_timeless

    def timing(self, context: PlanningContext) -> TimingLimits:
        """Return the limits to time its motions within."""
        limits = context.timing
        if self.tasks or self.goal.segments:
            limits = limits.with_tasks(self.tasks, self.goal.segments)
        return limits._replace(frames=limits.frames + self.goal.frame_limits) if self.goal.frame_limits else limits

    def validate(self, context: PlanningContext, trajectory: Trajectory) -> Valid | Invalid:
        """Hold a trajectory to the requirements. Every strategy's motions reach the validator through here."""
        context.clock.enter("validate")
        return validate(self.requirements, trajectory, context.clock.check)


def has_only_path_constraints(problem: Problem) -> bool:
    """Return whether all that is asked of the way is constraints on each configuration, the same at all times."""
    if not problem.tasks or problem.steps:
        return False
    same = all(not task.order and tuple(task.window) == (0, 1) and is_pointwise(task.map) for task in problem.tasks)
    return same and all(map(is_constraint, (*problem.tasks, *(problem.end_tasks or ()))))


def has_loose_path_constraints(context: PlanningContext, problem: Problem) -> bool:
    """Return whether such constraints are so wide, as for a cup that stays upright, that it is nearly a plain move."""
    return has_only_path_constraints(problem) and min(map(context.tolerance_of, problem.tasks)) >= GOALS.loose_tolerance


def _fixed_steps(given: int, tasks: Sequence[Task]) -> int:
    values = [table for task in tasks for table in (task.precision, task.target)]
    tables = [table for table in values if np.ndim(table) == 2 and len(table) > 1]
    # A flat list as long as the default steps may be meant by step.
    flat = any(np.shape(table) == (STEPS_WITH_TASKS,) for table in values)
    steps = given or (len(tables[0]) if tables else flat * STEPS_WITH_TASKS)
    if 0 < steps < FEWEST_STEPS:
        raise InvalidInput(f"a task gives values for {steps} steps, and a trajectory needs at least {FEWEST_STEPS}")
    return steps


def _parts(context: PlanningContext, tasks: Sequence[Task], steps: int) -> int:
    """Return how many steps the trajectory takes for each of those that the tasks' values are given by."""
    if not steps or context.parameters.steps:
        return 1
    equalities = [(task, context.tolerance_of(task)) for task in tasks if task.mode == Mode.EQUALITY]
    parts = parts_needed(equalities, tasks, context.world, context.start.position, steps)
    max_points = context.parameters.max_points
    return max(min(parts, most_steps(max_points) // steps), 1) if max_points else parts


def validation_problem(context: PlanningContext, tasks: Sequence[Task], target: GoalConstraint | None) -> Problem:
    """Return the problem of a motion that is only timed and validated, so that no step count or duration binds it."""
    constraints = tuple(TaskConstraint(task, context.tolerance_of(task)) for task in tasks)
    requirements = Requirements(
        context.world, context.start, context.limits, target, constraints, dynamics=context.timing.dynamics
    )
    return Problem(ResolvedGoal(), tuple(tasks), None, 0, False, requirements)


def make_problem(
    context: PlanningContext, goal: ResolvedGoal, given_tasks: Sequence[Task] = (), target: GoalConstraint | None = None
) -> Problem:
    """Join a goal and a request's tasks. With a `target`, the validator holds the end to that in place of the goal."""
    parameters, tasks = context.parameters, (*given_tasks, *goal.path_tasks)
    steps = _fixed_steps(parameters.steps, tasks) if tasks else parameters.steps
    if 0 < parameters.max_points <= steps:
        raise InvalidInput(f"{steps} steps make {steps + 1} points, and max_points is {parameters.max_points}")
    parts, start = _parts(context, tasks, steps), context.start.position
    refined = tuple(finer(task, context.world, start, steps, parts) for task in tasks) if parts > 1 else tasks
    if steps:
        TaskTerms(context.world, refined, parts * steps, 1.0, KNOT, context.clock.check).require_room(start)
    timed = any(task.order or isinstance(task.map, Torque | Time) for task in tasks)
    constraints = tuple(
        TaskConstraint(task, context.tolerance_of(task), parts) for task in tasks if is_constraint(task)
    )
    requirements = Requirements(
        context.world,
        context.start,
        context.limits,
        goal.target if target is None else target,
        (*constraints, *goal.segments, *goal.constraints),
        parameters.duration,
        max(MOST_CLEARANCE, parameters.collision_margin),
        context.timing.dynamics,
    )
    return Problem(
        goal,
        refined,
        goal.end_tasks(context, bool(given_tasks)),
        parts * steps,
        not (timed or context.start.moving or parameters.duration),
        requirements,
    )
