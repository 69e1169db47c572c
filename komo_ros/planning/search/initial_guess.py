"""Initial guesses for the optimizer. Each attempt gives another, from a finer search."""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions, refine_tolerances
from komo_ros.collision.ccd import TOUCHING
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.goal import GoalSampler
from komo_ros.planning.goals.pose_ik import FINEST
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem, has_loose_path_constraints
from komo_ros.planning.search.approach import LinearSegments, PathParts
from komo_ros.planning.search.paths import constrained_path, free_path, valid_fraction
from komo_ros.planning.search.timing import braking_time, first_spline, steps_for
from komo_ros.planning.search.tuning import TUNING
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import Trajectory


class InitialGuess(NamedTuple):
    """A guess, and how fine the search for it had to be."""

    spline: Spline
    tolerance: float
    straight: tuple[int, int] = (0, 0)  # the steps of its linear departure and of its linear approach


class InitialGuesses:
    """Paths from the start, through whatever the tasks pin down, to the goal."""

    def __init__(self, context: PlanningContext, problem: Problem, initial: Trajectory | None) -> None:
        self._context, self._initial, self._target = context, initial, problem.goal.target
        self._steps = problem.steps or (STEPS_WITH_TASKS if problem.tasks else 0)
        if has_loose_path_constraints(context, problem):
            self._steps = TUNING.loose_steps
        if self._steps > TUNING.first_steps and not problem.tasks:
            self._steps = 0  # a solution with few steps comes first
        self._waypoints = Waypoints(context, problem.tasks, self._steps) if problem.tasks else None
        if self._waypoints is not None:
            self._waypoints.require_met_at_start(context.start.position)
        self._segments = LinearSegments(context, problem.goal)
        if self._segments.any:  # an earlier trajectory does not say where these begin and end
            self._initial = None
        if initial is not None and initial.joint_names != context.world.joint_names:
            raise InvalidInput(f"the initial trajectory must have the joints {', '.join(context.world.joint_names)}")
        self.found = False
        self.obstruction: tuple[Array, Array] | None = None  # the straight motion that was tried last

    def _check_options(self, attempt: int, ends: Array) -> MotionCheckOptions:
        """Return this attempt's options, with a clearance that the start and the ends have."""
        options, approx = TUNING.checks[attempt % len(TUNING.checks)], self._context.approx
        least = refine_tolerances(
            approx,
            np.array(ends),
            2 * options.clearance,
            options.tolerance,
            np.empty(len(approx.data.pairs)),
        )
        return options._replace(clearance=max(min(options.clearance, 0.5 * float(least)), 0.1 * TOUCHING))

    def _warm_start(self, initial: Trajectory, goals: Array | None) -> Array:
        """Return the rest of an earlier trajectory, bent to this start and goal."""
        start = self._context.start.position
        path = initial.positions[
            min(int(np.square(initial.positions - start).sum(axis=1).argmin()), len(initial.times) - 2) :
        ]
        end = path[-1] if goals is None else goals[np.square(goals - path[-1]).sum(axis=1).argmin()]
        share = np.linspace(0, 1, len(path))[:, None]
        return np.vstack([start, (path + (1 - share) * (start - path[0]) + share * (end - path[-1]))[1:-1], end])

    def _part(
        self, options: MotionCheckOptions, here: Array, ends: Array, span: tuple[int, int], attempt: int
    ) -> Array | None:
        """Return a path to one of `ends` that keeps the constraints which hold over a span of steps."""
        self.obstruction = here, ends[0]
        constraints = self._waypoints.along(*span) if self._waypoints is not None else []
        if constraints:
            return constrained_path(self._context, options, constraints, here, ends, attempt)
        return free_path(self._context, options, here, ends, attempt)

    def _parts(self, options: MotionCheckOptions, here: Array, goals: Array | None, attempt: int) -> PathParts | None:
        """Return the paths from each waypoint to the next, and on to one of `goals`."""
        parts: PathParts = []
        done, waypoints, last = -1, self._waypoints, self._steps - 1
        for step in waypoints.keys if waypoints is not None else ():
            if waypoints is None or (step == last and goals is not None):
                break
            path: Array | None
            if step - done <= 2:
                path = np.array([here, waypoints.follow(step, here)])
            else:
                ends = waypoints.states(step, here, options)
                path = self._part(options, here, ends, (max(done, 0), step), attempt) if len(ends) else None
            if path is None:
                return None
            parts.append((path, step - done))
            here, done = path[-1], step
        if done < last or not parts:
            if waypoints is not None and goals is not None and not self._segments.any:
                goals = waypoints.goal_states(self._target, goals, here, options)
                if not len(goals):
                    return None
            path = (
                np.array([here, here])
                if goals is None
                else self._part(options, here, goals, (max(done, 0), last), attempt)
            )
            if path is None:
                return None
            parts.append((path, last - done if self._steps else steps_for(self._context, path)))
        return parts

    def seed(self, attempt: int, goals: Array | None, ends: GoalSampler) -> InitialGuess | None:
        """Return a guess that ends at one of `goals` that is confirmed, or None if this attempt found no path."""
        context, segments = self._context, self._segments
        context.clock.enter("seed")
        if attempt == 0 and (line := segments.overlapping()) is not None:
            steps = self._steps or steps_for(context, line)
            return InitialGuess(first_spline(context, [(line, steps)]), 0.0, (steps, steps))
        if segments.any and self._waypoints is not None and goals is not None:
            goals = self._waypoints.goal_states(self._target, goals, context.start.position, FINEST)
        here, goals = segments.free_part(goals, ends)
        if goals is not None and not len(goals):
            return None
        options = self._check_options(attempt, here[None] if goals is None else np.vstack([here, goals]))
        parts: PathParts | None
        if self._initial is not None:
            path, self._initial = self._warm_start(self._initial, goals), None
            parts = [(path, self._steps or steps_for(self._context, path))]
        else:
            if context.start.moving:
                stop = np.clip(
                    here + 0.5 * braking_time(context) * context.start.velocity,
                    context.limits.lower,
                    context.limits.upper,
                )
                here = here + valid_fraction(context, options, here, stop) * (stop - here)
            parts = self._parts(options, here, goals, attempt)
        if parts is None:
            return None
        parts, straight = segments.around(parts, attempt, steps_are_fixed=bool(self._steps))
        if not ends.confirm(parts[-1][0][-1]):
            return None
        self.found = True
        return InitialGuess(first_spline(context, parts, brake_first=attempt % 2 == 1), options.tolerance, straight)
