"""States at a pose goal of a sequence that also suit the step's own tasks, and from which the next motion can begin.

What the next motion asks only decides which states are tried first. If none suits it, its own step says why.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.request import PoseGoal, axis_bits
from komo_ros.planning.goals.pose_goal import END, ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import FINEST, PoseIk
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, make_problem
from komo_ros.planning.goals.sampler import GoalState, IkGoalSampler
from komo_ros.planning.search.local_planner import project
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.planning.sequences.resolve import ResolvedSequence, SequenceItem, SequenceState
from komo_ros.tasks.regions import AxisCone
from komo_ros.tasks.task import Task, is_constraint


def is_steady(task: Task, steps: int) -> bool:
    """Return whether a task is a constraint of order zero that is the same at each of a motion's fixed `steps`."""
    by_step = [
        np.shape(each) == (steps,) or (np.ndim(each) == 2 and len(each) > 1) for each in (task.precision, task.target)
    ]
    return is_constraint(task) and not task.order and not any(by_step)


def is_moved(context: PlanningContext, frame: str | None) -> bool:
    """Return whether a planned joint moves a frame."""
    tree = context.world.kinematic_tree
    return frame is not None and tree.moves(tree.placement(frame).body)


def _unless_cancelled(error: KomoError) -> None:
    if error.status == Status.CANCELLED:
        raise error


class EndStates:
    """The choice of where one motion ends, from one start. It keeps no context, so a node may keep it."""

    def __init__(self, sequence: ResolvedSequence, item: SequenceItem, start: SequenceState) -> None:
        self._sequence, self._item, self._start = sequence, item, start
        later = [each for each in sequence.items if each.step > item.step]
        count = next((k + 1 for k, each in enumerate(later) if each.group is item.group), 0)
        self._onward = later[:count]  # up to the next motion of the same joints

    def _in_next_ranges(self, context: PlanningContext) -> Iterator[PlanningContext]:
        """Yield the context with the limits that the next motions narrow, if they do and there is room."""
        world = context.world
        lower, upper = world.limits.lower.copy(), world.limits.upper.copy()
        for name, (low, high) in (pair for each in self._onward for pair in each.joint_ranges.items()):
            if name in world.joint_names:
                j = world.joint_names.index(name)
                lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        if (lower <= upper).all() and not np.array_equal([lower, upper], world.limits[:2]):
            yield replace(context, world=world.within(world.limits._replace(lower=lower, upper=upper)))

    def listed(
        self, context: PlanningContext, goal: ResolvedPoseGoal, batches: int, most: int, patience: int | None
    ) -> tuple[IkGoalSampler, list[GoalState]]:
        """Return a sampler and its states, as `IkGoalSampler.listed` does. None may meet the step's tasks."""
        for narrowed in self._in_next_ranges(context):
            try:
                ends = (sampler := goal.ik_sampler(narrowed)).listed(batches, most, patience)
                return sampler, self._serving_tasks(narrowed, goal, ends)
            except Failure as error:
                _unless_cancelled(error)
        ends = (sampler := goal.ik_sampler(context)).listed(batches, most, patience)
        return sampler, self._serving_tasks(context, goal, ends)

    def _next_start_tasks(self, context: PlanningContext) -> Iterator[Task]:
        """Yield what the next motion asks of its start, as far as that is known before this one ends."""
        then = self._onward[-1]
        steady = (task for task in then.tasks if is_steady(task, then.parameters.steps or STEPS_WITH_TASKS))
        yield from (replace(task, window=END) for task in steady if not task.window[0])
        goal = then.goal
        if not isinstance(goal, PoseGoal) or not goal.max_tilt or axis_bits(goal.align_axes) <= 2 or goal.workpiece:
            return
        if is_moved(context, goal.frame) and not is_moved(context, goal.relative_to):
            base = context.world.transform(goal.relative_to, context.start.position) if goal.relative_to else np.eye(4)
            axes = np.array([(base @ pose.matrix)[:3, 2] for pose in goal.any_of or [goal.pose]])
            if (room := min(goal.max_tilt, np.pi) - np.arccos(min((axes @ axes[0]).min(), 1.0))) > 0:
                yield AxisCone(goal.frame, axes[0], room, axes[0], None).task(END)

    def _serving_tasks(
        self, context: PlanningContext, goal: ResolvedPoseGoal, ends: list[GoalState]
    ) -> list[GoalState]:
        own, steps = self._item.tasks, STEPS_WITH_TASKS
        if own:
            problem = make_problem(context, goal, own)
            own, steps = problem.tasks, problem.steps or steps
        with contextlib.suppress(InvalidInput):  # of the next step, which will say so itself
            wanted = list(self._next_start_tasks(context)) if self._onward else []
            if wanted and (both := _meeting(context, goal, ends, Waypoints(context, [*own, *wanted], steps), steps)):
                return both
        return _meeting(context, goal, ends, Waypoints(context, own, steps), steps) if own else ends

    def _is_demanding(self) -> bool:
        """Return whether what follows may refuse a state that is free, for a load or for a step's own settings."""
        changes = [change for each in (self._item, *self._onward[:-1]) for change in each.changes]
        if changes and any(obstacle.mass for obstacle in self._start.scene.obstacles):
            return True
        return any(
            then.parameters != self._item.parameters or (isinstance(then.goal, PoseGoal) and then.goal.max_tilt)
            for then in self._onward[-1:]
        )

    def suits_next(self, q: Array) -> bool:
        """Return whether the sequence can go on from a free state."""
        if not self._is_demanding():
            return True
        (sequence := self._sequence).clock.check()
        state = sequence.after(self._item, self._start, q)
        for each in self._onward[:-1]:  # the other groups are taken as they stand
            state = sequence.after(
                each, state, np.array([state.state[name] for name in each.group.kinematics.joint_names])
            )
        try:
            for then in self._onward[-1:]:
                sequence.resolve_item(then, state)
        except KomoError as error:
            _unless_cancelled(error)
            return False
        return sequence.overload_at_rest(self._item, self._start, q) is None


def _meeting(
    context: PlanningContext, goal: ResolvedPoseGoal, ends: Sequence[GoalState], waypoints: Waypoints, steps: int
) -> list[GoalState]:
    """Return those of the states that meet the constraints of the last step, and others at the same poses that do."""
    constraints = [each for each in waypoints.at(steps - 1) if is_constraint(each.task)]
    if not constraints:
        return list(ends)

    def meets(states: Array) -> list[bool]:
        return list(project(context, constraints, states, 0).misses.max(axis=1) <= 1) if len(states) else []

    states = np.array([end.q for end in ends])
    met = np.array(meets(states))
    kept = [end for end, is_met in zip(ends, met, strict=True) if is_met]
    if met.all():
        return kept
    moved = waypoints.goal_states(goal.target, states[~met], context.start.position, FINEST)
    for q, is_met in zip(moved, meets(moved), strict=True):
        if not is_met or goal.choices.violation(context.world, q):
            continue
        way, choice = q[None], goal.choices.nearest(context.world, q)
        if goal.approach is not None:
            followed = PoseIk(context, goal.approach.frame, 7, goal.approach.base).follow(FINEST, way, goal.approach)
            if not followed.whole[0]:
                continue
            way = np.ascontiguousarray(followed.paths[0, ::-1])
        kept.append(GoalState(way, choice, penalty=goal.penalty(context, q)))
    return kept
