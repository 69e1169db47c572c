"""Runs: motions in a row whose goals, but for the last, have `stop: false`. A controller gets a run as one command."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.common.errors import Status
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.base.parameters import FEWEST_POINTS, most_steps
from komo_ros.planning.base.request import Result
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.pipeline.pipeline import results_in_a_row
from komo_ros.planning.sequences.resolve import SequenceItem, StepFailed
from komo_ros.planning.trajopt.formulation import CollisionResolution
from komo_ros.planning.tuning import BLENDING, ROUNDING, SEQUENCES
from komo_ros.tasks.frame_maps import OnCartesianPath
from komo_ros.trajectory.spline import FEWEST_STEPS
from komo_ros.trajectory.trajectory import Trajectory, start_of


class RestingMotion(NamedTuple):
    """One valid motion of a run, which ends at rest, and its problem."""

    item: SequenceItem
    context: PlanningContext
    problem: Problem
    trajectory: Trajectory
    result: Result
    resolution: CollisionResolution

    @property
    def path(self) -> OnCartesianPath | None:
        """Its Cartesian path, if it has one."""
        return next((task.map for task in self.problem.tasks if isinstance(task.map, OnCartesianPath)), None)

    @property
    def goes_nowhere(self) -> bool:
        """Whether no joint moves."""
        return bool(np.ptp(self.trajectory.positions, axis=0).max() < ROUNDING.shortest)


class Refusal(NamedTuple):
    """Why the motions of a run are not passed as one."""

    number: int  # of the motion that is in the way
    why: str


def runs_of(items: Sequence[SequenceItem]) -> Iterator[slice]:
    """Yield where the runs of two or more motions are."""
    first = 0
    for number, item in enumerate(items):
        if item.stop:
            yield from [slice(first, number + 1)] if number > first else []
            first = number + 1


def point_limit(run: Sequence[SequenceItem]) -> int:
    """Return the least `max_points` of a run's steps, or zero if none has any."""
    return min((item.parameters.max_points for item in run if item.parameters.max_points), default=0)


def _steps(results: Sequence[Result]) -> list[int]:
    """Return the most steps that each motion has, whether it stops or is made to pass its goal."""
    return [max(len(result.trajectory.times) - 1, FEWEST_STEPS) for result in results if result.trajectory]


def overlong_runs(items: Sequence[SequenceItem], results: Sequence[Result]) -> list[slice]:
    """Return the runs whose motions have too many points to be one command."""
    limits = ((run, point_limit(items[run])) for run in runs_of(items))
    return [run for run, limit in limits if limit and sum(_steps(results[run])) > most_steps(limit)]


def too_long(run: Sequence[SequenceItem], status: Status) -> StepFailed:
    """Return the failure of a run that cannot keep `max_points`."""
    message = (
        f"with stop: false, the {len(run)} motions up to step {run[-1].step} are one command, "
        f"and do not fit into max_points of {point_limit(run)}"
    )
    return StepFailed(run[0].step, Result(status=status, message=message))


def require_room(items: Sequence[SequenceItem]) -> None:
    """Refuse a run that has too few points for its motions, however simple those are."""
    for run in (items[each] for each in runs_of(items)):
        least = sum(item.parameters.steps or most_steps(FEWEST_POINTS) for item in run)
        if point_limit(run) and least > most_steps(point_limit(run)):
            raise too_long(run, Status.INVALID_REQUEST)


def with_shared_points(items: Sequence[SequenceItem], results: Sequence[Result]) -> list[SequenceItem]:
    """Return the items with a share each of their run's `max_points`. The motions with most points give some up."""
    shared, fewest = list(items), most_steps(FEWEST_POINTS)
    for run in (each for each in runs_of(items) if point_limit(items[each])):
        steps, budget = np.maximum(_steps(results[run]), fewest), most_steps(point_limit(items[run]))
        is_fixed = np.array([item.parameters.steps > 0 for item in items[run]])
        options = (np.where(is_fixed, steps, np.minimum(steps, most)) for most in range(steps.max(), fewest - 1, -1))
        if (shares := next((each for each in options if each.sum() <= budget), None)) is None:
            raise too_long(items[run], Status.INVALID_REQUEST)
        shares += (budget - shares.sum()) // len(shares) + FEWEST_POINTS - fewest
        shared[run] = [item._replace(max_points=int(share)) for item, share in zip(items[run], shares, strict=True)]
    return shared


def judged(motions: Sequence[RestingMotion], trajectories: Sequence[Trajectory]) -> list[Result] | Refusal:
    """Return the results of trajectories in place of the motions, if all are valid and pass their goals."""
    results = results_in_a_row([(motion.context, motion.problem) for motion in motions], trajectories)
    for number, (motion, result) in enumerate(zip(motions, results, strict=False)):
        if not result.success:
            return Refusal(number, f"no valid motion through it was found; in the last one tried, {result.message}")
        had = min(motion.result.clearance or 0.0, motion.context.parameters.collision_margin)
        if max(result.clearance or 0.0, 0.0) < SEQUENCES.kept_clearance * had:
            return Refusal(number, "the motion through it would pass far nearer to something")
        if number and not start_of(trajectories[number]).moving:
            return Refusal(number, "each joint is at a position limit there, or has nowhere to go")
    return results


def slower_than_stopping(motions: Sequence[RestingMotion], trajectories: Sequence[Trajectory]) -> Refusal | None:
    """Refuse trajectories that take longer together than the motions do."""
    losses = [new.duration - old.trajectory.duration for old, new in zip(motions, trajectories, strict=True)]
    if sum(losses) > BLENDING.as_quick:
        return Refusal(int(np.argmax(losses)), "no quicker motion through it was found")
    return None


def step_count(motions: Sequence[RestingMotion]) -> int:
    """Return how many steps their trajectories have together."""
    return sum(len(motion.trajectory.times) - 1 for motion in motions)
