"""What a request's tasks ask of single configurations: at which steps, and along which stretches.

Ends of a pose goal that meet a request's constraints too, such as the grip of a second hand.
"""

from collections.abc import Sequence

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.common.residuals import Mode
from komo_ros.planning.base.context import PlanningContext, StateInCollision
from komo_ros.planning.search.projection import StateConstraint, project, slid_towards
from komo_ros.tasks.frame_maps import ToolPose
from komo_ros.tasks.task import ScheduledTask, Task, is_constraint
from komo_ros.tasks.task_map import is_pointwise, values_of
from komo_ros.validation.requirements import GoalConstraint, PoseGoalConstraint, PoseSetConstraint

_STAGES, _GOAL_ITERATIONS, _GOALS_KEPT = 8, 30, 8
_SCATTER = 0.2  # radians or metres, of all starts but the first
_EXACT = 1e-6
_NEARLY = 0.05  # radians or metres from meeting the constraints, which the optimizer makes up within the tolerances


_STARTS, _ITERATIONS, _KEPT = 32, 30, 6
_PATIENCE = 12  # rounds without a state that meets a step's constraints, before giving up
# If states meet them but collide, a free one may be rare, as in a cage: so many rounds, in this share of the deadline.
_LONG_PATIENCE, _TIME_SHARE = 400, 0.2


def arrivals(
    context: PlanningContext,
    tool: ToolPose,
    demands: list[StateConstraint],
    goals: Array,
    here: Array,
    check_options: MotionCheckOptions,
) -> Array:
    """Return free states that meet `demands` and have the tool where one of `goals` has it, the nearest first.

    They come from the goals themselves, and from `here`, which is drawn along in stages so as to keep its posture.
    """
    if (met := project(context, demands, goals, 0).misses.max(axis=1) <= 1).all():
        return goals
    lacking, own = goals[~met], Task(tool, mode=Mode.EQUALITY, tolerance=_EXACT)
    first, wanted = (tool.evaluate(context.world, q)[0] for q in (here[None], lacking))
    states = np.tile(here, (len(lacking), 1))
    states[1:] += context.random.normal(0, _SCATTER, states[1:].shape)
    for share in np.linspace(0, 1, _STAGES + 1)[1:]:
        drawn = StateConstraint(own, np.ones(first.shape[1]), first + share * (wanted - first))
        states = project(context, [drawn, *demands], states, 2).states
    both = [drawn._replace(target=np.vstack([wanted, wanted])), *demands]
    states, misses, _ = project(context, both, np.vstack([states, lacking]), _GOAL_ITERATIONS)
    free = [q for q in states[misses.max(axis=1) <= 1] if state_is_free(context.approx, check_options, q)]
    if not len(states := np.vstack([goals[met], *free])):
        return np.asarray(goals[np.abs(project(context, demands, goals, _STAGES).states - goals).max(axis=1) < _NEARLY])
    return states[np.square((states - here) / context.limits.velocity).sum(axis=1).argsort()[:_GOALS_KEPT]]


class Waypoints:
    """A key step is one at which a task begins alone, or its target changes."""

    def __init__(self, context: PlanningContext, tasks: Sequence[Task], steps: int) -> None:
        self._context, self._misses, self._last = context, 0, steps - 1
        self._failed_arrivals = 0.0  # minus infinity once one has been found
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
        demands = [
            StateConstraint(s.task, *s.held_at_edges(targets.shape[1])[0])
            for s, _, targets in self._tables
            if is_constraint(s.task) and s.span[0] == 0
        ]
        if demands and (misses := project(self._context, demands, start[None], 0).misses[0]).max() > 1:
            task = demands[misses.argmax()].task
            miss = misses.max() * self._context.tolerance_of(task)
            message = f"task '{task.name}' covers the start, and is missed there by {miss:.3g}"
            raise Failure(Status.NO_SOLUTION, f"{message}; {self._context.allowance(task)}")

    def arrivals(
        self, target: GoalConstraint | None, goals: Array, here: Array, check_options: MotionCheckOptions
    ) -> Array:
        """Return ends of a pose goal that meet the last step's constraints too. There may be none this time."""
        context, demands = self._context, [demand for demand in self.at(self._last) if is_constraint(demand.task)]
        if not demands or not isinstance(target, PoseGoalConstraint | PoseSetConstraint):
            return goals
        if len(states := arrivals(context, ToolPose(target.frame, target.axes), demands, goals, here, check_options)):
            self._failed_arrivals = -np.inf
        elif (failed := self._failed_arrivals + 1) < _PATIENCE:
            self._failed_arrivals = failed
        else:
            task = demands[project(context, demands, goals, 0).misses.min(axis=0).argmax()].task
            message = f"no free state was found at the goal of '{target.frame}' that also meets task '{task.name}'"
            raise Failure(Status.GOAL_UNREACHABLE, message)
        return states

    def follow(self, step: int, previous: Array) -> Array:
        """Return the state near `previous` that best serves a step."""
        return project(self._context, self.at(step), previous[None], 8).states[0]

    def states(self, step: int, previous: Array, check_options: MotionCheckOptions) -> Array:
        """Return free states that serve a step, the nearest to `previous` first. There may be none this time."""
        context, demands = self._context, self.at(step)
        starts = context.random.uniform(*context.sampling_box(previous[None], 2 * np.pi), (_STARTS, len(previous)))
        starts = previous + np.linspace(0, 1, _STARTS)[:, None] * (starts - previous)
        states, misses, costs = project(context, demands, slid_towards(context, demands, starts), _ITERATIONS)
        met = misses.max(axis=1) <= 1
        free = np.array(
            [ok and state_is_free(context.approx, check_options, q) for ok, q in zip(met, states, strict=True)]
        )
        if free.any():
            self._misses = 0 if step == self.keys[-1] else self._misses
            best = states[free & (costs <= 1.5 * costs[free].min() + 1e-6)]
            return best[(np.abs(best - previous) / context.limits.velocity).sum(axis=1).argsort()[:_KEPT]]
        if not any(is_constraint(demand.task) for demand in demands):
            return previous[None]
        self._misses += 1
        is_hopeful = met.any() and context.clock.elapsed() < _TIME_SHARE * context.parameters.deadline
        if self._misses < (_LONG_PATIENCE if is_hopeful else _PATIENCE):
            return states[:0]
        nearest = misses.max(axis=1).argmin()
        task = demands[misses[nearest].argmax()].task
        if met.any() and (contact := context.world.contact(states[nearest])):
            message = f"every state found for task '{task.name}' is in collision: {contact}"
            raise StateInCollision(Status.GOAL_IN_COLLISION, message, contact, states[nearest])
        miss = misses[nearest].max() * context.tolerance_of(task)
        raise Failure(
            Status.GOAL_UNREACHABLE,
            f"no state was found that meets task '{task.name}' at step {step}; the nearest misses by {miss:.3g}, "
            f"and {context.allowance(task)}",
        )
