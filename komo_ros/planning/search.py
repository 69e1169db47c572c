"""The way of one motion through the planner: goal, seed, optimize, validate."""

import contextlib
import itertools

from komo_ros.planning.job import Job
from komo_ros.planning.outcome import Tally, no_solution, success
from komo_ros.planning.problem import Problem
from komo_ros.planning.refinement.optimize import Round, optimize
from komo_ros.planning.refinement.rounds import Candidate, polish, refine
from komo_ros.planning.request import Result
from komo_ros.planning.seeds.seeds import Seeds
from komo_ros.planning.shortcuts import require_enough_time, require_room_to_stop, stand_still
from komo_ros.planning.tool_paths.follow import follow, is_binding
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.trajectory import Trajectory
from komo_ros.safety.validator import validate


def search(job: Job, problem: Problem, initial: Trajectory | None) -> Result:
    """Return the best valid trajectory, as soon as it is good or at the deadline."""
    if still := stand_still(job, problem):
        return still
    require_enough_time(job, problem)
    require_room_to_stop(job)
    followed = follow(job, problem) if initial is None or is_binding(problem) else None
    if isinstance(followed, Candidate):
        return success(followed)
    if followed and is_binding(problem):
        return followed

    def run(this: Round) -> Candidate:
        draft = optimize(job, problem, this)
        job.watch.enter("validate")
        return Candidate(draft, validate(problem.specification, draft.trajectory, job.watch.check))

    seeds, tally = Seeds(job, problem, initial), Tally()
    ends = problem.goal.ends(job, None if initial is None else initial.positions[-1])
    with contextlib.suppress(OutOfTime):
        for attempt in itertools.count():
            goals = ends.states(attempt, only_best=not (attempt or problem.tasks or initial))
            seed = seeds.seed(attempt, goals, ends.confirm)
            tally = tally.after(job, refine(job, problem, seed, run) if seed else None)
            if tally.is_final(job, problem):
                break
        for _ in range(job.parameters.iterate):
            tally = tally._replace(best=tally.best and polish(job, problem, tally.best, run))
    return success(tally.best) if tally.best else followed or no_solution(job, problem, seeds, tally.last)
