"""Planning one motion: strategies propose trajectories, and one loop validates and ranks them.

The strategies are, in order: standing still, following a Cartesian path, and optimizing from initial guesses (KOMO:
Toussaint, "Newton methods for k-order Markov constrained motion problems", 2014). Each is a generator of proposals,
so `select` runs only as much of them as it needs.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.approx.data import strictest_first
from komo_ros.approx.motion_check import MotionCheckOptions, state_is_free
from komo_ros.collision.contacts import Contact
from komo_ros.common.errors import Failure, InvalidInput, KomoError, Status
from komo_ros.jit.interrupt import Interruptible
from komo_ros.motion.problem import DeferredReport, Report, combined, usages_of
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, Timeout
from komo_ros.planning.base.parameters import most_steps
from komo_ros.planning.base.request import Request, Result, amended
from komo_ros.planning.cartesian.plan import follow, is_binding
from komo_ros.planning.goals.pose_goal import resolve
from komo_ros.planning.goals.problem import Problem, has_loose_path_constraints, make_problem
from komo_ros.planning.goals.warnings import motion_warnings
from komo_ros.planning.search.initial_guess import InitialGuesses, with_segment_tasks
from komo_ros.planning.search.timing import unobstructed
from komo_ros.planning.trajopt.solve import (
    Candidate,
    InvalidMotion,
    SolveSetup,
    ValidMotion,
    judge,
    optimize,
    polish,
    refine,
    with_optimal_timing,
)
from komo_ros.planning.tuning import PIPELINE
from komo_ros.tasks.frame_maps import FrameRateLimit
from komo_ros.tasks.regions import AxisCone
from komo_ros.tasks.task import Task
from komo_ros.timing.limits import TimingLimits
from komo_ros.timing.tuning import TUNING as TIMING
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.spline import FEWEST_STEPS, Spline
from komo_ros.trajectory.trajectory import Trajectory, too_many_points
from komo_ros.trajectory.usage import LimitUsage
from komo_ros.validation.requirements import GoalConstraint
from komo_ros.validation.validator import Invalid, Valid, validate_in_a_row

# A strategy yields a trajectory that `select` takes if it is valid, or a motion that it validated in order to repair.
# None is an attempt that gave neither, and a failed result says why the strategy gives up.
Proposal = Trajectory | ValidMotion | Result | None


class SolvedMotion(NamedTuple):
    """A valid spline, and what the optimizer added to its problem. It refers to no world, so it is cheap to keep."""

    spline: Spline
    setup: SolveSetup
    tasks: tuple[Task, ...]
    end_tasks: Sequence[Task] | None
    straight: tuple[float, float]

    def within(self, problem: Problem) -> Problem:
        """Return the same motion's problem as the optimizer had it."""
        return problem._replace(tasks=self.tasks, end_tasks=self.end_tasks, straight=self.straight)


class PlanOutcome(NamedTuple):
    """A result, and what the optimizer needs to go on from it, if it came from an initial guess and may be retimed."""

    result: Result
    solved: SolvedMotion | None = None


def plan_request(
    context: PlanningContext, request: Request, target: GoalConstraint | None = None, *, ends_at_dead_end: bool = False
) -> Result:
    """Plan a request for one motion. With a `target`, the validator holds the end to that in place of the goal."""
    problem = make_problem(context, resolve(context, request), request.tasks, target)
    result = plan_motion(context, problem._replace(ends_at_dead_end=ends_at_dead_end), request.initial).result
    warnings = motion_warnings(context, problem.goal, result.trajectory)
    return amended(result, warnings=tuple(warnings)) if warnings else result


def plan_motion(
    context: PlanningContext, problem: Problem, initial: Trajectory | None = None, attempts: int | None = None
) -> PlanOutcome:
    """Try the strategies in turn. `initial` is the first of no more than `attempts` initial guesses.

    A motion with more points than `max_points` is not thinned: it seeds one with fewer, which is validated in its turn.
    """
    outcome, limit = _try_strategies(context, problem, initial, attempts), context.parameters.max_points
    valid = outcome.result.trajectory
    if not limit or valid is None or len(valid.times) <= (limit if problem.steps else most_steps(limit) + 1):
        return outcome
    try:
        outcome = _try_strategies(context, problem._replace(steps=problem.steps or most_steps(limit)), valid, attempts)
        fewer = outcome.result.trajectory
        why = outcome.result.message if fewer is None else too_many_points(len(fewer.times), limit)
    except Timeout:
        why = "the deadline came first"
    except KomoError as error:
        if error.status == Status.CANCELLED:
            raise
        why = str(error)
    message = f"a motion of {len(valid.times)} points is valid, but none was found within max_points of {limit}: {why}"
    return PlanOutcome(Result(status=Status.NO_SOLUTION, message=message)) if why else outcome


def _try_strategies(
    context: PlanningContext, problem: Problem, initial: Trajectory | None, attempts: int | None
) -> PlanOutcome:
    def proposals() -> Iterator[Proposal]:
        yield from _standing_still(context, problem)
        require_enough_time(context, problem)
        _require_room_to_stop(context)
        path_is_given = is_binding(problem)
        if problem.tasks and (path_is_given or initial is None):
            yield follow(context, problem)
        if not path_is_given:
            yield from _optimized(context, problem, initial, attempts)

    return select(context, problem, proposals())


def select(context: PlanningContext, problem: Problem, proposals: Iterable[Proposal]) -> PlanOutcome:
    """Return the best valid motion, as soon as one is good enough or the proposals end.

    With none, return the failure of the first strategy that gave up, or else why the last trajectory is invalid.
    """
    best: ValidMotion | None = None
    failure, violation, since_valid = None, None, 0
    for proposal in proposals:
        if isinstance(proposal, Trajectory):
            if isinstance(validated := problem.validate(context, proposal), Valid):
                return PlanOutcome(_success(context, problem, validated))
            violation = result_of(context, validated)
        elif isinstance(proposal, ValidMotion):
            best = proposal if best is None else min(best, proposal, key=functools.partial(_rank, context, problem))
        else:
            failure = failure or proposal
        if best and (since_valid := since_valid + 1) > _retries(context, problem, best):
            break
    if best:
        return _outcome(context, problem, _polished(context, problem, best))
    return PlanOutcome(failure or violation or Result(status=Status.NO_SOLUTION, message="no trajectory was found"))


def _rank(context: PlanningContext, problem: Problem, motion: ValidMotion) -> tuple[bool, float]:
    trajectory = motion.valid.trajectory
    return _grazes(context, motion.valid), trajectory.duration + problem.goal.penalty(context, trajectory.positions[-1])


def _grazes(context: PlanningContext, valid: Valid) -> bool:
    """Return whether a trajectory passes far nearer to something than its two ends make necessary."""
    parameters = context.parameters
    if not 0 < valid.clearance < PIPELINE.grazing * parameters.collision_margin or parameters.collision_precision >= 0:
        return False
    approx, roomy = strictest_first(context.approx)[0], MotionCheckOptions(valid.clearance / PIPELINE.grazing, 0.0, 0.0)
    return all(state_is_free(approx, roomy, q) for q in valid.trajectory.positions[[0, -1]])


def _retries(context: PlanningContext, problem: Problem, best: ValidMotion) -> int:
    """Return how many attempts after the first valid one are worth their time, given the best motion so far."""
    if best.problem is None:
        return 0
    spline, duration, parameters = best.solution.spline, best.valid.trajectory.duration, context.parameters
    was_retimed = duration < best.solution.trajectory.duration
    if problem.can_retime and not was_retimed and spline.dt > PIPELINE.slowdown * best.solution.setup.natural_dt:
        return PIPELINE.slow_retries
    has_no_bound = problem.tasks or context.start.moving or parameters.duration
    is_quick = has_no_bound or duration <= parameters.good_enough * unobstructed(context, spline)
    return 0 if is_quick and not _grazes(context, best.valid) else PIPELINE.retries


def _polished(context: PlanningContext, problem: Problem, motion: ValidMotion) -> ValidMotion:
    """Solve again from a motion, as often as the parameter `iterate` asks and the deadline allows."""
    if (optimized := motion.problem) is None or not context.parameters.iterate:
        return motion
    with contextlib.suppress(Timeout), Interruptible(context.clock.check):
        for _ in range(context.parameters.iterate):
            motion = polish(context, optimized, motion, functools.partial(_run, context, problem, optimized))
    return with_optimal_timing(context, problem, motion._replace(problem=optimized))


def clearance_words(clearance: float) -> str:
    """Say what a valid motion keeps from things. It has no clearance only if an end touches."""
    return f"with a clearance of at least {1e3 * clearance:.3g} mm" if clearance > 0 else "with a touch at an end only"


def _usage(valid: Valid, limits: TimingLimits) -> LimitUsage:
    trajectory, ratios, shares = valid.trajectory, {}, {}
    if limits.need_samples:
        times = subdivided(trajectory.times, np.full(len(trajectory.times) - 1, TIMING.effort_samples))
        ratios = limits.sampled_ratios([trajectory.sample(times, order) for order in range(3)])
    if valid.peak_torques is not None:
        peaks = zip(trajectory.joint_names, valid.peak_torques.tolist(), limits.joints.effort.tolist(), strict=True)
        shares = {name: torque / limit for name, torque, limit in peaks if limit < np.inf}
    return LimitUsage(trajectory, limits.joints[2:5], ratios, shares)


def with_costs(result: Result, costs: Report, trace: tuple[Iteration, ...]) -> Result:
    """Return a result with what the optimizer knows of its motion."""
    return amended(result, report=combined(costs, usages_of(result.report)), trace=trace)


def result_of(context: PlanningContext, validated: Valid | Invalid, limits: TimingLimits | None = None) -> Result:
    """Return the result for what the validator said. This alone makes a result that has a trajectory.

    Its report tells how near a valid motion comes to `limits`, which by default are the context's.
    """
    if isinstance(validated, Invalid):
        state = None if validated.q is None else context.by_name(validated.q)
        return Result(status=Status.NO_SOLUTION, message=validated.violation, contact=validated.contact, state=state)
    trajectory, clearance = validated.trajectory, validated.signed_clearance
    stands = len(trajectory.times) == 2 and np.array_equal(*trajectory.positions)
    message = f"a motion of {trajectory.duration:.3g} s {clearance_words(clearance)}"
    message = "the start is the goal" if stands else message
    report = DeferredReport(tuple, (_usage(validated, limits or context.timing),))
    return Result(status=Status.SUCCESS, message=message, trajectory=trajectory, clearance=clearance, report=report)


def _success(context: PlanningContext, problem: Problem, valid: Valid) -> Result:
    chosen = problem.goal.chosen(context, valid.trajectory.positions[-1])
    through_times = problem.goal.through_times(context, valid.trajectory)
    return amended(result_of(context, valid, problem.timing(context)), chosen=chosen, through_times=through_times)


def results_in_a_row(
    motions: Sequence[tuple[PlanningContext, Problem]], trajectories: Sequence[Trajectory]
) -> list[Result]:
    """Return the results of trajectories that run as one. If one is invalid, its failure is the last of the list."""
    (clock := motions[0][0].clock).enter("validate")
    verdicts = validate_in_a_row([problem.requirements for _, problem in motions], trajectories, clock.check)
    return [
        _success(context, problem, verdict) if isinstance(verdict, Valid) else result_of(context, verdict)
        for (context, problem), verdict in zip(motions, verdicts, strict=False)
    ]


def _outcome(context: PlanningContext, problem: Problem, motion: ValidMotion) -> PlanOutcome:
    valid, solution, optimized = motion
    result = with_costs(_success(context, problem, valid), solution.report(), solution.trace)
    if not (optimized and problem.can_retime):
        return PlanOutcome(result)
    added = optimized.tasks, optimized.end_tasks, optimized.straight
    return PlanOutcome(result, SolvedMotion(solution.spline, solution.setup, *added))


def _standing_still(context: PlanningContext, problem: Problem) -> Iterator[Trajectory]:
    """Propose two equal points, if the robot rests at the goal already and the request has no tasks."""
    goal = problem.goal
    if not context.start.moving and len(problem.tasks) == len(goal.path_tasks) and goal.is_reached(context):
        times = np.array([0.0, context.parameters.duration or PIPELINE.standing_time])
        yield Trajectory(context.world.joint_names, times, *(np.array([part, part]) for part in context.start))


def _run(context: PlanningContext, problem: Problem, optimized: Problem, setup: SolveSetup) -> Candidate:
    return judge(context, problem, optimize(context, optimized, setup))


def _optimized(
    context: PlanningContext, problem: Problem, initial: Trajectory | None, attempts: int | None
) -> Iterator[Proposal]:
    """Propose what the optimizer makes of one initial guess after another, until the deadline."""
    guesses, last, goal_misses, has_valid = InitialGuesses(context, problem, initial), None, 0, False
    sampler = problem.goal.ends(context, None if initial is None else initial.positions[-1])
    # Other constraints often cut the quickest goal states off from the start.
    has_hard_tasks = any(not isinstance(task.map, AxisCone | FrameRateLimit) for task in problem.tasks)
    with contextlib.suppress(Timeout):
        for attempt in itertools.islice(itertools.count(), attempts):
            motion = None
            with Interruptible(context.clock.check):
                goals = sampler.states(attempt, only_best=not (attempt or has_hard_tasks or initial))
                if guess := guesses.seed(attempt, goals, sampler):
                    optimized = with_segment_tasks(context, problem, guess.spline, guess.straight)
                    is_nearly_plain = not attempt and has_loose_path_constraints(context, optimized)
                    if is_nearly_plain and problem.goal.end_tasks(context, False) is None:
                        optimized = optimized._replace(end_tasks=None)  # the end stays put, as it does with no task
                    candidate = refine(context, optimized, guess, functools.partial(_run, context, problem, optimized))
                    if isinstance(candidate, ValidMotion):
                        motion = with_optimal_timing(context, problem, candidate._replace(problem=optimized))
                        has_valid = True
                    else:
                        last, goal_misses = candidate, goal_misses + (candidate.invalid.kind == "goal")
            if not guesses.found:
                sampler.widen()
            yield motion
            if goal_misses >= PIPELINE.goal_misses:
                break
    if not has_valid:
        yield _no_solution(context, problem, guesses, last)


def _no_solution(
    context: PlanningContext, problem: Problem, guesses: InitialGuesses, last: InvalidMotion | None
) -> Result:
    """Say what was in the optimizer's way."""
    opening = f"no valid trajectory was found in {context.clock.elapsed():.3g} s"
    if context.clock.elapsed() >= context.parameters.deadline:
        opening += ", which is the deadline"
    if last is not None:
        invalid, solution = last
        message = f"{opening}; in the last one tried, {invalid.violation}"
        return amended(result_of(context, invalid), message=message, report=solution.report(), trace=solution.trace)
    if guesses.obstruction and not guesses.found:
        for q in np.linspace(*guesses.obstruction, PIPELINE.blame_samples):
            if contact := context.world.contact(q):
                message = f"{opening}: there seems to be no free path; on the straight one, {contact}"
                return result_of(context, Invalid("collision", message, Contact(*contact), q))
    names = ", ".join(f"'{task.name}'" for task in problem.tasks[:5])
    cause = f"no path was found that serves {names}" if names and not guesses.found else "the deadline came first"
    return Result(status=Status.NO_SOLUTION, message=f"{opening}: {cause}")


def _scalings(context: PlanningContext, *names: str) -> str:
    """Return a clause that names those of these parameters that lower a limit."""
    values = context.parameters.values()
    lowered = " and ".join(f"{name} {values[name]:g}" for name in names if values[name] < 1)
    return f", at {lowered}" if lowered else ""


def require_enough_time(context: PlanningContext, problem: Problem) -> None:
    """Refuse a duration that is too short for the steps or for the limits."""
    duration, steps = context.parameters.duration, problem.steps or FEWEST_STEPS
    if 0 < duration < steps * TIMING.min_dt:
        raise InvalidInput(
            f"the duration of {duration:g} s leaves less than {TIMING.min_dt:g} s for each of {steps} steps"
        )
    if duration and not context.start.moving and duration < (bound := problem.goal.least_time(context)):
        raise Failure(
            Status.NO_SOLUTION,
            f"the duration of {duration:g} s is too short: the joint limits need more than {bound:.3g} s"
            + _scalings(context, "velocity_scaling", "acceleration_scaling"),
        )


def _require_room_to_stop(context: PlanningContext) -> None:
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
