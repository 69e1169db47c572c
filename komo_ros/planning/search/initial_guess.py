"""Initial guesses for the optimizer. Each attempt gives another, from a finer search.

A guess may begin with a linear departure and end with a linear approach. Tasks keep those straight, and the optimizer
blends them into the free part of the motion between them.
"""

from typing import NamedTuple

import numpy as np

from komo_ros.approx.motion_check import MotionCheckOptions, refine_tolerances
from komo_ros.collision.ccd import TOUCHING
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.goal import GoalSampler, ResolvedGoal
from komo_ros.planning.goals.path_tasks import segment_tasks
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import FINEST, PoseIk
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem, has_loose_path_constraints
from komo_ros.planning.goals.sampler import IkGoalSampler, segment_failure
from komo_ros.planning.search.local_planner import StateConstraint
from komo_ros.planning.search.paths import constrained_path, free_path, valid_fraction
from komo_ros.planning.search.timing import braking_time, first_spline, steps_for, traverse
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.planning.tuning import SEARCH
from komo_ros.tasks.frame_maps import FrameSpeed, relative_states
from komo_ros.tasks.joint_maps import HoldingEffort
from komo_ros.tasks.task import Task
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.spline import Spline
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import pose_errors

PathParts = list[tuple[Array, int]]  # consecutive paths, each with its number of spline steps


def _departure(context: PlanningContext, depart: LinearSegmentConstraint) -> Array:
    followed = PoseIk(context, depart.frame, 7, depart.base).follow(FINEST, context.start.position[None], depart)
    if not followed.whole[0]:
        raise segment_failure(context, depart, followed, 0)
    return np.asarray(followed.paths[0])


def _optimized(segment: LinearSegmentConstraint, takes_any_timing: bool) -> LinearSegmentConstraint:
    """Return a segment as the optimizer sees it. A very slow one would take most steps, so TOPP alone slows that."""
    is_slow = takes_any_timing and segment.distance / segment.speed > SEARCH.longest_segment_time
    return segment._replace(speed=np.inf) if is_slow else segment


class LinearSegments:
    """The free part of a guess runs from the end of the departure to the beginning of an approach."""

    def __init__(self, context: PlanningContext, goal: ResolvedGoal, takes_any_timing: bool = True) -> None:
        self._takes_any_timing = takes_any_timing
        self._context, self._goal = context, goal if isinstance(goal, ResolvedPoseGoal) and goal.segments else None
        self.any = self._goal is not None
        depart = self._goal and self._goal.depart
        self._departure = _departure(context, depart) if depart else context.start.position[None]
        self._approaches: list[Array] = []
        self._speeds = [task.map for task in goal.path_tasks if isinstance(task.map, FrameSpeed)]

    def free_part(self, goals: Array | None, ends: GoalSampler) -> tuple[Array, Array | None]:
        """Return where it begins, and where it may end so as to go on to one of `goals`."""
        if self._goal is None or goals is None:
            return self._departure[-1], goals
        known = ends.found if isinstance(ends, IkGoalSampler) else [self._goal.end]
        by_goal = {end.q.tobytes(): end.way for end in known if end is not None}
        self._approaches = [by_goal[q.tobytes()] for q in goals if q.tobytes() in by_goal]
        moved, approach = goals[[q.tobytes() not in by_goal for q in goals]], self._goal.approach  # to serve a task too
        if len(moved) and approach is not None:
            followed = PoseIk(self._context, approach.frame, 7, approach.base).follow(FINEST, moved, approach)
            self._approaches += list(followed.paths[followed.whole, ::-1])
        else:
            self._approaches += list(moved[:, None])
        return self._departure[-1], np.array([path[0] for path in self._approaches])

    def _seconds(self, path: Array, segment: LinearSegmentConstraint | None = None) -> float:
        """Return about how long a path takes from rest to rest."""
        seconds = traverse(self._context, path, 1)[1]
        for speed in self._speeds:
            states = traverse(self._context, path, SEARCH.segment_steps)[0]
            points = relative_states(self._context.world, speed.frame, speed.relative_to, states).position
            seconds = max(seconds, float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum()) / speed.limit)
        if segment is not None:
            seconds = max(
                seconds, SEARCH.segment_slowness * segment.distance / _optimized(segment, self._takes_any_timing).speed
            )
        return seconds

    def _shares_unstopped(self, parts: list[Array]) -> tuple[float, float]:
        """Return the shares of the time that the first and the last of three paths take, if run as one.

        They are zero under a tool speed, which sets the timing itself.
        """
        lengths = np.cumsum([np.linalg.norm(np.diff(part, axis=0), axis=1).sum() for part in parts])
        states = np.vstack([parts[0][:1], traverse(self._context, np.vstack(parts), 4 * SEARCH.segment_steps)[0]])
        covered = np.cumsum(np.linalg.norm(np.diff(states, axis=0), axis=1))
        first, last = np.searchsorted(covered * lengths[2], lengths[:2] * covered[-1]) / len(covered)
        scale = 0.0 if self._speeds else SEARCH.most_segment_share / max(first + 1 - last, SEARCH.most_segment_share)
        return float(scale * first), float(scale * (1 - last))

    def overlapping(self) -> Array | None:
        """Return the path to a goal that lies so near along the departure that its approach overlaps it, or None."""
        context, goal = self._context, self._goal
        if goal is None or goal.depart is None or goal.approach is None:
            return None
        depart, approach, poses = goal.depart, goal.approach, goal.choices.poses
        here = depart.transform(context.world, context.start.position)
        outward, tolerance = depart.outward(here[:3, :3]), 0.2 * depart.position_tolerance
        if goal.end is not None:
            poses = depart.transform(context.world, goal.end.q)[None]
        lengths, there = (poses[:, :3, 3] - here[:3, 3]) @ outward, np.tile(here, (len(poses), 1, 1))
        there[:, :3, 3] += lengths[:, None] * outward
        metres, radians = pose_errors(there, poses, goal.choices.axes if goal.end is None else 7)
        fits = (metres <= tolerance) & (radians <= 0.2 * depart.orientation_tolerance)
        fits &= (lengths >= max(depart.distance, approach.distance) - tolerance) & (
            lengths <= depart.distance + approach.distance
        )
        if not fits.any() or np.linalg.norm(outward + approach.outward(here[:3, :3])) * approach.distance > tolerance:
            return None
        whole = depart._replace(distance=float(lengths[fits].min()))
        followed = PoseIk(context, depart.frame, 7, depart.base).follow(FINEST, context.start.position[None], whole)
        path = np.asarray(followed.paths[0])
        if goal.end is not None:
            path = path + np.linspace(0, 1, len(path))[:, None] * (goal.end.q - path[-1])
            path[-1] = goal.end.q
        return path if followed.whole[0] else None

    def around(self, parts: PathParts, attempt: int, steps_are_fixed: bool) -> tuple[PathParts, tuple[int, int], float]:
        """Add the segments to the free parts.

        Also return their steps, which are their shares of the time, and about the seconds of all once it is blended.
        """
        if self._goal is None:
            return parts, (0, 0), np.inf
        out, fewest = self._departure, SEARCH.fewest_part_steps
        into = min(self._approaches, key=lambda path: float(np.abs(path[0] - parts[-1][0][-1]).max()))
        steps = sum(count for _, count in parts)
        total = steps if steps_are_fixed else max(steps + 2 * fewest, SEARCH.segment_steps)
        factor = SEARCH.segment_times[attempt % len(SEARCH.segment_times)]
        ends = (out, self._goal.depart), (into, self._goal.approach)
        times = [factor * self._seconds(path, segment) if len(path) > 1 else 0.0 for path, segment in ends]
        whole = sum(times) + sum(self._seconds(path) for path, _ in parts)
        unstopped = self._shares_unstopped([out, np.vstack([path for path, _ in parts]), into])
        first, last = (
            max(round(total * max(time / whole, least)), fewest) if time else 0
            for time, least in zip(times, unstopped, strict=True)
        )
        counts = [count for _, count in parts]
        counts[0] += total - steps
        first = min(first, counts[0] - 1 - (len(parts) == 1) * min(last, counts[0] // 2))
        counts[0] -= first
        last = min(last, counts[-1] - 1)
        counts[-1] -= last
        if any(time and count < fewest for time, count in zip(times, (first, last), strict=True)):
            raise InvalidInput(f"approach and depart need {fewest} steps each, clear of the tasks; raise steps")
        free = [(path, count) for (path, _), count in zip(parts, counts, strict=True)]
        joined = [part for part in ((out, first), *free, (into, last)) if part[1]]
        return joined, (first, last), SEARCH.blended_share * whole if len(parts) == 1 else np.inf


def with_segment_tasks(context: PlanningContext, problem: Problem, guess: Spline, straight: tuple[int, int]) -> Problem:
    """Return the problem with the tasks that depend on where a guess ends, and on the steps of its segments."""
    goal, steps, end = problem.goal, len(guess.controls), guess.controls[-1]
    if not isinstance(goal, ResolvedPoseGoal):
        return problem
    tasks = list(problem.tasks)
    for segment, q, count in zip((goal.depart, goal.approach), (context.start.position, end), straight, strict=True):
        if segment is not None:
            segment = _optimized(segment, problem.takes_any_timing)
            tasks += segment_tasks(segment, segment.transform(context.world, q), count, steps)
    return problem._replace(
        tasks=tuple(tasks),
        end_tasks=goal.tasks_at(context, end) if problem.free_end else None,
        straight=(straight[0] / steps, straight[1] / steps),
    )


def _holding_constraint(context: PlanningContext, path: Array) -> StateConstraint | None:
    """Return the constraint that the robot can hold its load, if a path leads through states in which it cannot."""
    if (dynamics := context.timing.dynamics) is None:
        return None
    nodes = np.arange(len(path), dtype=float)
    counts = (np.abs(np.diff(path, axis=0)).max(axis=1) / SEARCH.holding_step).astype(np.int64) + 1
    if dynamics.holding_shares(along(nodes, path, subdivided(nodes, counts))).max() <= 1:
        return None
    task = Task(HoldingEffort(dynamics), mode=Mode.INEQUALITY, tolerance=SEARCH.holding_rim, name="holding")
    entries = np.ones(2 * path.shape[1])
    return StateConstraint(task, entries, (1 - SEARCH.holding_rim) * entries)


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
            self._steps = SEARCH.loose_steps
        if self._steps > SEARCH.first_steps and not problem.tasks:
            self._steps = 0  # a solution with few steps comes first
        self._waypoints = Waypoints(context, problem.tasks, self._steps) if problem.tasks else None
        if self._waypoints is not None:
            self._waypoints.require_met_at_start(context.start.position)
        self._segments = LinearSegments(context, problem.goal, problem.takes_any_timing)
        if self._segments.any:  # an earlier trajectory does not say where these begin and end
            self._initial = None
        if initial is not None and initial.joint_names != context.world.joint_names:
            raise InvalidInput(f"the initial trajectory must have the joints {', '.join(context.world.joint_names)}")
        # The joints' rates alone must set the pace. Under a tool's limit or a load, a quicker guess costs iterations.
        self._knows_pace = self._segments.any and problem.can_retime and not problem.timing(context).need_samples
        self.found = False
        self.obstruction: tuple[Array, Array] | None = None  # the straight motion that was tried last

    def _check_options(self, attempt: int, ends: Array) -> MotionCheckOptions:
        """Return this attempt's options, with a clearance that the start and the ends have."""
        options, approx = SEARCH.checks[attempt % len(SEARCH.checks)], self._context.approx
        distances = np.empty(len(approx.data.pairs))
        least = refine_tolerances(approx, np.array(ends), 2 * options.clearance, options.tolerance, distances)
        return MotionCheckOptions(max(min(options.clearance, 0.5 * least), 0.1 * TOUCHING), *options[1:])

    def _warm_start(self, initial: Trajectory, goals: Array | None) -> Array:
        """Return the rest of an earlier trajectory, bent to this start and goal."""
        start = self._context.start.position
        nearest = int(np.square(initial.positions - start).sum(axis=1).argmin())
        path = initial.positions[min(nearest, len(initial.times) - 2) :]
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
            path = constrained_path(self._context, options, constraints, here, ends, attempt)
        else:
            path = free_path(self._context, options, here, ends, attempt)
        # The optimizer mostly finds a way round by itself, and far sooner, so it has the first attempt.
        if attempt and path is not None and (holding := _holding_constraint(self._context, path)):
            around = constrained_path(self._context, options, [*constraints, holding], here, ends, attempt)
            return path if around is None else around
        return path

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
            span = max(done, 0), last
            path = np.array([here, here]) if goals is None else self._part(options, here, goals, span, attempt)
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
        options = self._check_options(attempt, here[None] if goals is None else np.concatenate([here[None], goals]))
        parts: PathParts | None
        if self._initial is not None:
            path, self._initial = self._warm_start(self._initial, goals), None
            parts = [(path, self._steps or steps_for(self._context, path))]
        else:
            if context.start.moving:
                stop = np.clip(here + 0.5 * braking_time(context) * context.start.velocity, *context.limits[:2])
                here = here + valid_fraction(context, options, here, stop) * (stop - here)
            parts = self._parts(options, here, goals, attempt)
        if parts is None:
            return None
        parts, straight, seconds = segments.around(parts, attempt, steps_are_fixed=bool(self._steps))
        if not ends.confirm(parts[-1][0][-1]):
            return None
        self.found = True
        spline = first_spline(context, parts, brake_first=attempt % 2 == 1)
        # A short segment that begins and ends at rest sets a pace several times too slow. The optimizer measures the
        # limits at that pace, and would overlook an excess that costs time.
        if self._knows_pace and not attempt and seconds < spline.duration:
            spline = spline._replace(dt=seconds / len(spline.controls))
        return InitialGuess(spline, options.tolerance, straight)
