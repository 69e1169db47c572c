"""The way of one motion through the planner: goal, seed, optimize, validate.

Which candidate is best, whether it is good enough, and what to say of it or of having none.

Answers that need no search: the robot is there already, or no motion can do what is asked.
"""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import strictest_first
from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, StateInCollision, Timeout
from komo_ros.planning.base.request import Result, amended
from komo_ros.planning.cartesian.plan import follow, is_binding
from komo_ros.planning.goals.pose_goal import chosen
from komo_ros.planning.goals.problem import Problem, is_loosely_held
from komo_ros.planning.search.approach import posed_for
from komo_ros.planning.search.initial_guess import InitialGuesses
from komo_ros.planning.search.timing import SHORTEST_STEP, unobstructed
from komo_ros.planning.trajopt.solve import Accepted, Candidate, Rejected, SolveSetup, judge, optimize, polish, refine
from komo_ros.tasks.task import Task
from komo_ros.trajectory.spline import FEWEST_STEPS, Spline
from komo_ros.trajectory.trajectory import Trajectory
from komo_ros.validation.validator import Valid, validate

_SECOND_THOUGHTS = 1  # attempts after a valid result that is not good enough
_ABSURD, _MORE_THOUGHTS = 3.0, 6  # times its seed's duration, and the attempts after such a result
_MOST_GOAL_MISSES = 3  # a goal that is only a cost is missed by every seed alike
_GRAZING = 0.1  # share of the margin


_STANDING = 0.1  # seconds between the two points of a motion that goes nowhere


class BestSoFar(NamedTuple):
    """What the attempts so far have given."""

    best: Accepted | None = None
    last: Rejected | None = None
    since_valid: int = 0
    goal_misses: int = 0

    def after(self, context: PlanningContext, new: Candidate | None) -> "BestSoFar":
        """Count one more attempt, which may have found no seed."""
        valid = [each for each in (self.best, new) if isinstance(each, Accepted)]
        if len(valid) > 1:
            valid.sort(key=lambda each: (_grazes(context, each), each.draft.spline.duration))
        rejected = new if isinstance(new, Rejected) else None
        missed = rejected is not None and rejected.verdict.kind == "goal"
        best = valid[0] if valid else None
        return BestSoFar(best, rejected or self.last, self.since_valid + bool(valid), self.goal_misses + missed)

    def is_final(self, context: PlanningContext, problem: Problem) -> bool:
        """Return whether more attempts are not worth their time."""
        if self.best and _is_absurd(problem, self.best):
            return self.since_valid > _MORE_THOUGHTS
        if self.best and (_is_good(context, problem, self.best) or self.since_valid > _SECOND_THOUGHTS):
            return True
        return self.goal_misses >= _MOST_GOAL_MISSES


def _grazes(context: PlanningContext, candidate: Accepted) -> bool:
    """Return whether a valid trajectory passes far nearer to something than its two ends make necessary."""
    clearance, margin = candidate.verdict.clearance, context.parameters.collision_margin
    if not 0 < clearance < _GRAZING * margin or context.parameters.collision_precision >= 0:
        return False
    approx, roomy = strictest_first(context.approx)[0], MotionCheckOptions(clearance / _GRAZING, 0.0, 0.0)
    return all(state_is_free(approx, roomy, q) for q in candidate.draft.trajectory.positions[[0, -1]])


def _is_absurd(problem: Problem, candidate: Accepted) -> bool:
    """Return whether fitting the duration to the optimized curve made it far slower than the seed that it came from."""
    return problem.can_retime and candidate.draft.spline.tau > _ABSURD * candidate.draft.round.natural_tau


def _is_good(context: PlanningContext, problem: Problem, candidate: Accepted) -> bool:
    if _grazes(context, candidate):
        return False
    if problem.tasks or context.start.moving or context.parameters.duration:
        return True
    return candidate.draft.spline.duration <= context.parameters.good_enough * unobstructed(
        context, candidate.draft.spline
    )


def no_solution(context: PlanningContext, problem: Problem, seeds: InitialGuesses, last: Rejected | None) -> Result:
    """Say what was in the way."""
    opening = f"no valid trajectory was found in {context.clock.elapsed():.3g} s"
    if context.clock.elapsed() >= context.parameters.deadline:
        opening += ", which is the deadline"
    if last is not None:
        verdict = last.verdict
        state = None if verdict.q is None else context.by_name(verdict.q)
        message = f"{opening}; in the last one tried, {verdict.violation}"
        return Result(
            status=Status.NO_SOLUTION,
            message=message,
            report=last.draft.report(),
            trace=last.draft.trace,
            contact=verdict.contact,
            state=state,
        )
    for q in np.linspace(*seeds.obstruction, 40) if seeds.obstruction and not seeds.found else ():
        if contact := context.world.contact(q):
            message = f"{opening}: there seems to be no free path; on the straight one, {contact}"
            raise StateInCollision(Status.NO_SOLUTION, message, contact, q)
    names = ", ".join(f"'{task.name}'" for task in problem.tasks[:5])
    raise Failure(
        Status.NO_SOLUTION,
        f"{opening}: "
        + (f"no path was found that serves {names}" if names and not seeds.found else "the deadline came first"),
    )


def clearance_words(clearance: float) -> str:
    """Say what a valid motion keeps from things. It has no clearance only if an end touches."""
    return f"with a clearance of at least {1e3 * clearance:.3g} mm" if clearance > 0 else "with a touch at an end only"


def succeeded(valid: Valid, message: str = "") -> Result:
    """Return the result of a trajectory that the validator passed. No other result has a trajectory."""
    trajectory, clearance = valid.trajectory, valid.signed_clearance
    message = message or f"a motion of {trajectory.duration:.3g} s {clearance_words(clearance)}"
    return Result(status=Status.SUCCESS, message=message, trajectory=trajectory, clearance=clearance)


def success(accepted: Accepted) -> Result:
    """As `succeeded`, with the optimizer's report and trace."""
    return amended(succeeded(accepted.verdict), report=accepted.draft.report(), trace=accepted.draft.trace)


def stand_still(context: PlanningContext, problem: Problem) -> Result | None:
    """Return two equal points if the robot rests at the goal already."""
    if (
        context.start.moving
        or len(problem.tasks) > len(problem.goal.path_tasks)
        or not problem.goal.is_reached(context)
    ):
        return None
    rows = [np.array([part, part]) for part in context.start]
    trajectory = Trajectory(context.world.joint_names, np.array([0.0, context.parameters.duration or _STANDING]), *rows)
    verdict = validate(problem.requirements, trajectory, context.clock.check)
    return succeeded(verdict, "the start is the goal") if isinstance(verdict, Valid) else None


def _scalings(context: PlanningContext, *names: str) -> str:
    """Return a clause that names those of these parameters that lower a limit."""
    values = context.parameters.values()
    lowered = " and ".join(f"{name} {values[name]:g}" for name in names if values[name] < 1)
    return f", at {lowered}" if lowered else ""


def require_enough_time(context: PlanningContext, problem: Problem) -> None:
    """Refuse a duration that is too short for the steps or for the limits."""
    duration, steps = context.parameters.duration, problem.steps or FEWEST_STEPS
    if 0 < duration < steps * SHORTEST_STEP:
        raise InvalidInput(
            f"the duration of {duration:g} s leaves less than {SHORTEST_STEP:g} s for each of {steps} steps"
        )
    if duration and not context.start.moving and duration < (bound := problem.goal.least_time(context)):
        raise Failure(
            Status.NO_SOLUTION,
            f"the duration of {duration:g} s is too short: the joint limits need more than {bound:.3g} s"
            + _scalings(context, "velocity_scaling", "acceleration_scaling"),
        )


def require_room_to_stop(context: PlanningContext) -> None:
    """Refuse a start that runs past a position limit however hard it brakes."""
    if not context.start.moving:
        return
    (position, velocity, _), limits = context.start, context.limits
    stop = position + velocity * np.abs(velocity) / (2 * limits.acceleration)
    excess = np.maximum(limits.lower - stop, stop - limits.upper)
    if excess[j := int(excess.argmax())] > 1e-6:
        raise Failure(
            Status.START_OUT_OF_LIMITS,
            f"'{context.world.joint_names[j]}' starts too fast: braking at {limits.acceleration[j]:.3g}, "
            f"it stops {excess[j]:.2g} past its position limit" + _scalings(context, "acceleration_scaling"),
        )


class SolvedMotion(NamedTuple):
    """A valid spline, and what the optimizer added to its problem. It refers to no world, so it is cheap to keep."""

    spline: Spline
    round: SolveSetup
    trace: tuple[Iteration, ...]
    tasks: tuple[Task, ...]
    end_tasks: Sequence[Task] | None
    straight: tuple[float, float]
    can_retime: bool

    def within(self, problem: Problem) -> Problem:
        """Return the same motion's problem as the optimizer had it."""
        return problem._replace(tasks=self.tasks, end_tasks=self.end_tasks, straight=self.straight)


class PlanOutcome(NamedTuple):
    """A result, and what the optimizer needs to go on from it, if it was seeded and optimized."""

    result: Result
    solved: SolvedMotion | None = None


def search(context: PlanningContext, problem: Problem, initial: Trajectory | None) -> Result:
    """Return the best valid trajectory, as soon as it is good or at the deadline."""
    return find(context, problem, initial, None).result


def find(context: PlanningContext, problem: Problem, initial: Trajectory | None, attempts: int | None) -> PlanOutcome:
    """As `search`, but with no more seeds than `attempts`."""
    result, solved = _search(context, problem, initial, attempts)
    if result.trajectory is not None:
        result = amended(result, chosen=chosen(context, problem.goal, result.trajectory.positions[-1]))
    return PlanOutcome(result, solved)


def _search(
    context: PlanningContext, problem: Problem, initial: Trajectory | None, attempts: int | None
) -> PlanOutcome:
    if still := stand_still(context, problem):
        return PlanOutcome(still)
    require_enough_time(context, problem)
    require_room_to_stop(context)
    followed = follow(context, problem) if initial is None or is_binding(problem) else None
    if isinstance(followed, Accepted):
        return PlanOutcome(success(followed))
    if followed and is_binding(problem):
        return PlanOutcome(followed)

    def run(posed: Problem, this: SolveSetup) -> Candidate:
        return judge(context, problem, optimize(context, posed, this))

    seeds, tally, solved = InitialGuesses(context, problem, initial), BestSoFar(), problem
    ends = problem.goal.ends(context, None if initial is None else initial.positions[-1])
    with contextlib.suppress(Timeout), Interruptible(context.clock.check):
        for attempt in itertools.islice(itertools.count(), attempts):
            goals = ends.states(attempt, only_best=not (attempt or problem.tasks or initial))
            candidate = None
            if seed := seeds.seed(attempt, goals, ends):
                posed = posed_for(context, problem, seed.spline, seed.straight)
                if not attempt and is_loosely_held(context, posed) and problem.goal.end_tasks(context, False) is None:
                    posed = posed._replace(end_tasks=None)  # the end stays put, as it does with no task
                candidate = refine(context, posed, seed, functools.partial(run, posed))
            if not seeds.found:
                ends.widen()
            tally = tally.after(context, candidate)
            if candidate and tally.best is candidate:
                solved = posed
            if tally.is_final(context, problem):
                break
        for _ in range(context.parameters.iterate):
            tally = tally._replace(
                best=tally.best and polish(context, solved, tally.best, functools.partial(run, solved))
            )
    if tally.best:
        draft, posed_as = tally.best.draft, (solved.tasks, solved.end_tasks, solved.straight, solved.can_retime)
        return PlanOutcome(success(tally.best), SolvedMotion(draft.spline, draft.round, draft.trace, *posed_as))
    return PlanOutcome(followed or no_solution(context, problem, seeds, tally.last))
