"""The linear departure and approach at the two ends of an initial guess, and the tasks that keep them straight.

The optimizer blends them into the free part of the motion between them.
"""

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.goals.goal import GoalSampler, ResolvedGoal
from komo_ros.planning.goals.path_tasks import segment_tasks
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import FINEST, PoseIk
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.goals.sampler import IkGoalSampler, segment_failure
from komo_ros.planning.search.timing import traverse
from komo_ros.planning.search.tuning import TUNING
from komo_ros.tasks.frame_maps import FrameSpeed
from komo_ros.trajectory.spline import Spline
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.requirements import pose_errors

PathParts = list[tuple[Array, int]]  # consecutive paths, each with its number of spline steps


def _departure(context: PlanningContext, depart: LinearSegmentConstraint) -> Array:
    followed = PoseIk(context, depart.frame, 7).follow(FINEST, context.start.position[None], depart)
    if not followed.whole[0]:
        raise segment_failure(context, depart, followed, 0)
    return np.asarray(followed.paths[0])


class LinearSegments:
    """The free part of a guess runs from the end of the departure to the beginning of an approach."""

    def __init__(self, context: PlanningContext, goal: ResolvedGoal) -> None:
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
            followed = PoseIk(self._context, approach.frame, 7).follow(FINEST, moved, approach)
            self._approaches += list(followed.paths[followed.whole, ::-1])
        else:
            self._approaches += list(moved[:, None])
        return self._departure[-1], np.array([path[0] for path in self._approaches])

    def _seconds(self, path: Array) -> float:
        """Return about how long a path takes from rest to rest."""
        seconds = traverse(self._context, path, 1)[1]
        for speed in self._speeds:
            states = traverse(self._context, path, TUNING.segment_steps)[0]
            points = self._context.world.frame(speed.frame, states).position
            seconds = max(seconds, float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum()) / speed.limit)
        return seconds

    def _shares_unstopped(self, parts: list[Array]) -> tuple[float, float]:
        """Return the shares of the time that the first and the last of three paths take, if run as one.

        They are zero under a tool speed, which sets the timing itself.
        """
        lengths = np.cumsum([np.linalg.norm(np.diff(part, axis=0), axis=1).sum() for part in parts])
        states = np.vstack([parts[0][:1], traverse(self._context, np.vstack(parts), 4 * TUNING.segment_steps)[0]])
        covered = np.cumsum(np.linalg.norm(np.diff(states, axis=0), axis=1))
        first, last = np.searchsorted(covered * lengths[2], lengths[:2] * covered[-1]) / len(covered)
        scale = 0.0 if self._speeds else TUNING.most_segment_share / max(first + 1 - last, TUNING.most_segment_share)
        return float(scale * first), float(scale * (1 - last))

    def overlapping(self) -> Array | None:
        """Return the path to a goal that lies so near along the departure that its approach overlaps it, or None."""
        context, goal = self._context, self._goal
        if goal is None or goal.depart is None or goal.approach is None:
            return None
        depart, approach, poses = goal.depart, goal.approach, goal.choices.poses
        here = context.world.transform(depart.frame, context.start.position)
        outward, tolerance = depart.outward(here[:3, :3]), 0.2 * depart.position_tolerance
        if goal.end is not None:
            poses = context.world.transform(depart.frame, goal.end.q)[None]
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
        followed = PoseIk(context, depart.frame, 7).follow(FINEST, context.start.position[None], whole)
        path = np.asarray(followed.paths[0])
        if goal.end is not None:
            path = path + np.linspace(0, 1, len(path))[:, None] * (goal.end.q - path[-1])
            path[-1] = goal.end.q
        return path if followed.whole[0] else None

    def around(self, parts: PathParts, attempt: int, steps_are_fixed: bool) -> tuple[PathParts, tuple[int, int]]:
        """Add the segments to the free parts. Also return their steps, which are their shares of the time."""
        if self._goal is None:
            return parts, (0, 0)
        out, fewest = self._departure, TUNING.fewest_part_steps
        into = min(self._approaches, key=lambda path: float(np.abs(path[0] - parts[-1][0][-1]).max()))
        steps = sum(count for _, count in parts)
        total = steps if steps_are_fixed else max(steps + 2 * fewest, TUNING.segment_steps)
        factor = TUNING.segment_times[attempt % len(TUNING.segment_times)]
        times = [factor * self._seconds(path) if len(path) > 1 else 0.0 for path in (out, into)]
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
        return [part for part in ((out, first), *free, (into, last)) if part[1]], (first, last)


def with_segment_tasks(context: PlanningContext, problem: Problem, guess: Spline, straight: tuple[int, int]) -> Problem:
    """Return the problem with the tasks that depend on where a guess ends, and on the steps of its segments."""
    goal, steps, end = problem.goal, len(guess.controls), guess.controls[-1]
    if not isinstance(goal, ResolvedPoseGoal):
        return problem
    tasks = list(problem.tasks)
    for segment, q, count in zip((goal.depart, goal.approach), (context.start.position, end), straight, strict=True):
        if segment is not None:
            tasks += segment_tasks(segment, context.world.transform(segment.frame, q), count, steps)
    return problem._replace(
        tasks=tuple(tasks),
        end_tasks=goal.tasks_at(context, end) if problem.free_end else None,
        straight=(straight[0] / steps, straight[1] / steps),
    )
