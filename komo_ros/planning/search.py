"""The way of one motion through the planner: goal, seed, optimize, validate."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from komo_ros.common.interrupt import Interruptible
from komo_ros.motion.spline import Spline
from komo_ros.motion.task import Task
from komo_ros.optim.records import Iteration
from komo_ros.planning.goals.pose_goal import chosen
from komo_ros.planning.job import Job
from komo_ros.planning.outcome import Tally, no_solution, success
from komo_ros.planning.problem import Problem, is_loosely_held
from komo_ros.planning.refinement.candidates import Accepted, Candidate, judge
from komo_ros.planning.refinement.optimize import Round, optimize
from komo_ros.planning.refinement.rounds import polish, refine
from komo_ros.planning.request import Result, amended
from komo_ros.planning.seeds.seeds import Seeds
from komo_ros.planning.seeds.stretches import posed_for
from komo_ros.planning.shortcuts import require_enough_time, require_room_to_stop, stand_still
from komo_ros.planning.tool_paths.follow import follow, is_binding
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.trajectory import Trajectory


class Solved(NamedTuple):
    """A valid spline, and what the optimizer added to its problem. It refers to no world, so it is cheap to keep."""

    spline: Spline
    round: Round
    trace: tuple[Iteration, ...]
    tasks: tuple[Task, ...]
    end_tasks: Sequence[Task] | None
    straight: tuple[float, float]
    can_retime: bool

    def within(self, problem: Problem) -> Problem:
        """Return the same motion's problem as the optimizer had it."""
        return problem._replace(tasks=self.tasks, end_tasks=self.end_tasks, straight=self.straight)


class Found(NamedTuple):
    """A result, and what the optimizer needs to go on from it, if it was seeded and optimized."""

    result: Result
    solved: Solved | None = None


def search(job: Job, problem: Problem, initial: Trajectory | None) -> Result:
    """Return the best valid trajectory, as soon as it is good or at the deadline."""
    return find(job, problem, initial, None).result


def find(job: Job, problem: Problem, initial: Trajectory | None, attempts: int | None) -> Found:
    """As `search`, but with no more seeds than `attempts`."""
    result, solved = _search(job, problem, initial, attempts)
    if result.trajectory is not None:
        result = amended(result, chosen=chosen(job, problem.goal, result.trajectory.positions[-1]))
    return Found(result, solved)


def _search(job: Job, problem: Problem, initial: Trajectory | None, attempts: int | None) -> Found:
    if still := stand_still(job, problem):
        return Found(still)
    require_enough_time(job, problem)
    require_room_to_stop(job)
    followed = follow(job, problem) if initial is None or is_binding(problem) else None
    if isinstance(followed, Accepted):
        return Found(success(followed))
    if followed and is_binding(problem):
        return Found(followed)

    def run(posed: Problem, this: Round) -> Candidate:
        return judge(job, problem, optimize(job, posed, this))

    seeds, tally, solved = Seeds(job, problem, initial), Tally(), problem
    ends = problem.goal.ends(job, None if initial is None else initial.positions[-1])
    with contextlib.suppress(OutOfTime), Interruptible(job.watch.check):
        for attempt in itertools.islice(itertools.count(), attempts):
            goals = ends.states(attempt, only_best=not (attempt or problem.tasks or initial))
            candidate = None
            if seed := seeds.seed(attempt, goals, ends):
                posed = posed_for(job, problem, seed.spline, seed.straight)
                if not attempt and is_loosely_held(job, posed) and problem.goal.end_tasks(job, False) is None:
                    posed = posed._replace(end_tasks=None)  # the end stays put, as it does with no task
                candidate = refine(job, posed, seed, functools.partial(run, posed))
            if not seeds.found:
                ends.widen()
            tally = tally.after(job, candidate)
            if candidate and tally.best is candidate:
                solved = posed
            if tally.is_final(job, problem):
                break
        for _ in range(job.parameters.iterate):
            tally = tally._replace(best=tally.best and polish(job, solved, tally.best, functools.partial(run, solved)))
    if tally.best:
        draft, posed_as = tally.best.draft, (solved.tasks, solved.end_tasks, solved.straight, solved.can_retime)
        return Found(success(tally.best), Solved(draft.spline, draft.round, draft.trace, *posed_as))
    return Found(followed or no_solution(job, problem, seeds, tally.last))
