"""Passing goals in motion by optimizing: the motions become one problem, whose splines join without stopping.

The valid motions from rest to rest are the initial guess, and what is left if nothing better is found. Each becomes one
or more *parts* with a step length of their own, so that a slow approach does not slow the free motion before it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.numerics import Mode
from komo_ros.motion.problem import DeferredReport, Report, TaskReport
from komo_ros.motion.spline_problem import CompiledTerms, Joins, SplineProblem, SplineTerms
from komo_ros.optim.problem import Iteration
from komo_ros.optim.solver import Newton, minimize
from komo_ros.planning.base.context import SLACK, PlanningContext
from komo_ros.planning.base.request import Result
from komo_ros.planning.goals.path_tasks import segment_tasks
from komo_ros.planning.goals.pose_goal import END
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.pipeline.pipeline import with_costs
from komo_ros.planning.search.timing import clamp_and_rescale
from komo_ros.planning.sequences.end_states import is_steady
from komo_ros.planning.sequences.passing import Passage, on_path, passage
from komo_ros.planning.sequences.runs import Refusal, RestingMotion, judged, slower_than_stopping
from komo_ros.planning.trajopt.efforts import EffortTerms
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.solve import options_for
from komo_ros.planning.tuning import BLENDING, TRAJOPT
from komo_ros.tasks.frame_maps import FrameAcceleration, relative_states
from komo_ros.tasks.task import Task
from komo_ros.tasks.task_map import is_pointwise
from komo_ros.timing.rescale import rescale, with_dt
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.spline import FEWEST_STEPS, Spline, Start, at_knots
from komo_ros.trajectory.trajectory import Trajectory, followed_by, from_spline
from komo_ros.validation.path_checks import LinearSegmentConstraint
from komo_ros.validation.validator import end_of


class _SplinePart(NamedTuple):
    """One spline of a run."""

    number: int  # of its motion
    problem: Problem
    spline: Spline
    passage: Passage | None = None  # if it ends at a goal that is passed


def _segment_time(motion: RestingMotion, segment: LinearSegmentConstraint) -> float:
    """Return when a motion's departure is over, or its approach begins."""
    knots = motion.trajectory.times
    times = subdivided(knots, np.full(len(knots) - 1, 4))[:: -1 if segment.arrives else 1]
    states = motion.trajectory.sample(times)
    points = relative_states(motion.context.world, segment.frame, segment.base, states).position
    is_far = np.linalg.norm(points - points[0], axis=1) >= segment.distance - segment.position_tolerance
    return float(times[is_far.argmax() if is_far.any() else -1])


def _resampled(trajectory: Trajectory, begin: float, end: float, steps: int) -> Spline:
    """Return the spline of part of a trajectory, which is the same curve if it has the same knots."""
    dt, times = (end - begin) / steps, np.linspace(begin, end, steps + 1)[1:]
    controls = trajectory.sample(times) - dt**2 / 6 * trajectory.sample(times, 2)
    last = Start(*(trajectory.sample(end, order) for order in range(3)))
    controls = np.vstack([controls[1:-2], last.prefix(3, dt)[0]])
    return Spline(Start(*(trajectory.sample(begin, order) for order in range(3))), controls, dt)


def _spans(motion: RestingMotion, lines: Sequence[tuple[LinearSegmentConstraint, float]]) -> list[tuple[float, float]]:
    """Return when each part begins and ends. A line with a speed of its own is a part, if the timing is free."""
    duration, lead = motion.trajectory.duration, BLENDING.line_lead
    inner = [time - lead if line.arrives else time + lead for line, time in lines if line.speed < np.inf]
    cuts = [0.0, *inner, duration]
    has_room = np.diff(cuts).min() > lead and len(motion.trajectory.times) > FEWEST_STEPS * (len(cuts) - 1)
    return list(itertools.pairwise(cuts if has_room and motion.problem.takes_any_timing else [0.0, duration]))


def _parts_of(number: int, motion: RestingMotion) -> Iterator[_SplinePart]:
    """Yield a motion's parts, with the tasks that hold within each."""
    problem, trajectory, world = motion.problem, motion.trajectory, motion.context.world
    lines = [(segment, _segment_time(motion, segment)) for segment in problem.goal.segments]
    spans, count = _spans(motion, lines), len(trajectory.times) - 1
    steps = max(count // len(spans), FEWEST_STEPS)  # so that it gains no points
    steps = min(steps, BLENDING.most_steps // min(len(spans), 2)) if problem.takes_any_timing else steps
    for begin, end in spans:
        spline, straight, is_last = _resampled(trajectory, begin, end, steps), [0.0, 0.0], end == trajectory.duration
        tasks = [on_path(task) for task in problem.tasks if is_last or tuple(task.window) != END]
        for segment, time in lines:
            if is_last if segment.arrives else not begin:
                most = steps - (len(spans) > 1)  # no task can hold the line's far end at a part's start
                on_line = min(math.ceil((end - time if segment.arrives else time) / spline.dt - 1e-6), most)
                T_base_end = segment.transform(world, trajectory.positions[-1 if segment.arrives else 0])
                tasks += segment_tasks(segment, T_base_end, on_line, steps)
                straight[segment.arrives] = on_line / steps
        yield _SplinePart(number, problem._replace(tasks=tuple(tasks), straight=(straight[0], straight[1])), spline)


def _at_join(part: _SplinePart, side: int) -> list[Task]:
    """Return the constraints of a part that cover its start, which is side zero, or its end."""
    tasks = (task for task in part.problem.tasks if task.window[side] == side != task.window[1 - side])
    return [task for task in tasks if is_steady(task, part.problem.steps)]


def _between_steps(part: _SplinePart, side: int) -> list[Task]:
    """Return its equalities for within a part's first or last step. Held only at the steps, it would swing there."""
    times = [abs(side - share / len(part.spline.controls)) for share in BLENDING.inner_shares]
    tasks = (task for task in _at_join(part, side) if task.mode == Mode.EQUALITY and is_pointwise(task.map))
    return [replace(task, window=(at, at)) for task in tasks for at in times if task.window[0] <= at <= task.window[1]]


def _joined(motions: Sequence[RestingMotion]) -> list[_SplinePart]:
    """Return the parts of all motions, with the tasks that hold where two meet."""
    parts = [part for number, motion in enumerate(motions) for part in _parts_of(number, motion)]
    can_retime, joined = all(motion.problem.can_retime for motion in motions), []
    for before, part, after in zip([None, *parts], parts, [*parts[1:], None], strict=False):
        tasks, passed = [*part.problem.tasks, *(_between_steps(part, 0) if before else ())], None
        if after is not None:
            tasks += _between_steps(part, 1)
        if after is not None and after.number != part.number:
            own, then = motions[part.number], motions[after.number]
            contexts, items = (own.context, then.context), (own.item, then.item)
            passed = passage(contexts, items, own.problem.goal, own.trajectory.positions[-1])
            for task in _at_join(after, 0):  # the first step of a spline is after its start
                is_free = passed.regions and (task.mode == Mode.INEQUALITY or task in then.item.tasks)
                if isinstance(task.map, FrameAcceleration) or (is_free and is_pointwise(task.map)):
                    tasks.append(replace(task, window=END))
        problem = part.problem._replace(tasks=tuple(tasks), end_tasks=(), can_retime=can_retime)
        joined.append(part._replace(problem=problem, passage=passed))
    return joined


def _stiffness(context: PlanningContext, dt: float) -> Array:
    """Return the weights (n,) by which a control point's error becomes a share of the joints' rate limits."""
    return np.asarray(BLENDING.join_weight / (context.bounds[2:] * dt ** np.arange(1, 4)[:, None]).min(axis=0))


def _terms(motion: RestingMotion, part: _SplinePart) -> SplineTerms:
    context, problem, spline = motion.context, part.problem, part.spline
    changes = {"final_velocity_precision": 0.0} if part.passage and context.parameters.final_velocity_precision else {}
    if context.timing.dynamics:
        changes["effort_scaling"] = max(BLENDING.effort_share * context.parameters.effort_scaling, 1e-3)
    if changes or not np.array_equal(spline.start.position, context.start.position):
        context = replace(context, start=spline.start, parameters=context.parameters.updated(changes, "sequence"))
    # No timer follows, so a tool's acceleration goes among the tasks that `formulate` takes as they are.
    rates = [task for task in problem.tasks if isinstance(task.map, FrameAcceleration)]
    given = [replace(task, precision=2 * SLACK / context.tolerance_of(task)) for task in rates]
    given += part.passage.tasks(float(_stiffness(context, spline.dt).max())) if part.passage else []
    problem = problem._replace(tasks=tuple(task for task in problem.tasks if task not in rates), end_tasks=given)
    return formulate(context, problem, spline, motion.resolution, spline.dt)


def _entry_bounds(motion: RestingMotion, before: Passage | None) -> Array:
    """Return the limits for the state that a part starts in, after a goal that is passed so."""
    bounds = motion.context.bounds.copy()
    if before is not None:
        bounds[:2, before.resting] = before.q[before.resting]
    return bounds


def _entry_efforts(motion: RestingMotion, part: _SplinePart) -> list[CompiledTerms]:
    """Return a part's effort limits for the state that it starts in. The part before may have higher ones."""
    dynamics = motion.context.timing.dynamics
    share = BLENDING.effort_share * (1.0 if part.problem.can_retime else TRAJOPT.fixed_effort_share)
    return [EffortTerms(dynamics, part.spline.start.position[None], share)] if dynamics else []


def _optimized(
    motions: Sequence[RestingMotion], parts: Sequence[_SplinePart]
) -> tuple[list[_SplinePart], tuple[Iteration, ...]]:
    """Optimize a window of motions at a time. Each ends at rest, and the next one takes that stop away."""
    parts, trace, clock = list(parts), list[Iteration](), motions[0].context.clock
    base = options_for(motions[0].context, parts[0].problem._replace(can_retime=False))
    if not parts[0].problem.can_retime or any(motion.context.timing.dynamics for motion in motions):
        base = replace(base, constraint_tolerance=BLENDING.tight_tolerance)
    firsts = range(0, max(len(motions) - BLENDING.overlap, 1), BLENDING.window - BLENDING.overlap)
    solves = zip(BLENDING.evaluations, BLENDING.penalties, strict=True)
    for first, (evaluations, penalty) in itertools.product(firsts, solves):
        options = replace(base, max_evaluations=evaluations, penalty=penalty, cost_tolerance=BLENDING.cost_tolerance)
        clock.enter("optimize")
        which = [k for k, part in enumerate(parts) if first <= part.number < first + BLENDING.window]
        window = [(motions[parts[k].number], parts[k]) for k in which]
        joins = Joins(
            np.array([_entry_bounds(motions[parts[k].number], parts[k - 1].passage) for k in which]),
            np.array([_stiffness(motion.context, part.spline.dt) for motion, part in window]),
            np.array([bool(motion.context.parameters.duration) for motion, _ in window]),
            [_entry_efforts(*each) for each in window],
            BLENDING.time_weight * math.sqrt(len(window)),
        )
        posed = SplineProblem([_terms(*each) for each in window], free_end=False, joins=joins)
        minimize(newton := Newton(posed.at, posed.initial, options, lambda iteration, _: clock.step(iteration)))
        trace += newton.trace
        for k, spline in zip(which, posed.splines(newton.point.x), strict=True):
            parts[k] = parts[k]._replace(spline=spline)
    return parts, tuple(trace)


def _through_goal(motions: Sequence[RestingMotion], part: _SplinePart) -> Spline:
    """Return a part's spline within the position limits, and exactly through a state that it must pass."""
    context = motions[part.number].context
    spline = clamp_and_rescale(context, part.spline, None)
    if part.passage and not part.passage.regions:
        last, (q, resting, _) = spline.controls[-3:], part.passage
        last += q - at_knots(last)[0]
        last[:, resting] = q[resting]
    return spline


def _chained(motions: Sequence[RestingMotion], splines: Sequence[Spline], factor: float) -> list[Spline]:
    """Return the splines with all times multiplied by a factor. Each starts exactly as the one before ends."""
    start, chained = motions[0].context.start, []
    for spline in splines:
        chained.append(with_dt(spline._replace(start=start), factor * spline.dt))
        start = end_of(from_spline(motions[0].trajectory.joint_names, chained[-1]))
    return chained


def _trajectories(
    motions: Sequence[RestingMotion], parts: Sequence[_SplinePart], splines: list[Spline]
) -> list[Trajectory]:
    curves: list[list[Trajectory]] = [[] for _ in motions]
    for part, spline in zip(parts, splines, strict=True):
        curves[part.number].append(from_spline(motions[0].trajectory.joint_names, spline))
    return [reduce(followed_by, each) for each in curves]


def _timed(motions: Sequence[RestingMotion], parts: Sequence[_SplinePart]) -> list[Spline]:
    """Return the joined splines, all scaled by one factor to the shortest times that each motion's limits allow."""
    splines, factor = [_through_goal(motions, part) for part in parts], 1.0
    if parts[0].problem.can_retime:
        hurried = zip(motions, _trajectories(motions, parts, _chained(motions, splines, 0.5)), strict=True)
        ratios = [rescale(each, own.problem.timing(own.context)).duration / each.duration for own, each in hurried]
        factor = 0.5 * max(ratios) * BLENDING.spare_time
    return _chained(motions, splines, factor)


def _tasks_of(reports: Sequence[Report]) -> list[TaskReport]:
    return [task for report in reports for task in report.tasks]


def optimized_as_one(motions: Sequence[RestingMotion]) -> list[Result] | Refusal:
    """Return motions that pass all goals but the last. One that is refused is checked more finely next time."""
    for number, (before, motion) in enumerate(itertools.pairwise(motions), 1):
        if before.goes_nowhere and motion.goes_nowhere:  # their times would shrink without end
            return Refusal(number, f"step {motion.item.step} goes nowhere")
    motions, guesses = list(motions), _joined(motions)
    for _ in range(BLENDING.rounds):
        parts, trace = _optimized(motions, guesses)
        splines = _timed(motions, parts)
        trajectories = _trajectories(motions, parts, splines)
        if not isinstance(results := judged(motions, trajectories), Refusal):
            break
        substeps, tolerance, stiffness, inset = motions[results.number].resolution
        finer = CollisionResolution(min(2 * substeps, 16), tolerance / 2, 2 * stiffness, inset + 1)
        motions[results.number] = motions[results.number]._replace(resolution=finer)
    if isinstance(results, Refusal):
        return results
    if refusal := slower_than_stopping(motions, trajectories):
        return refusal
    timed = [part._replace(spline=spline) for part, spline in zip(parts, splines, strict=True)]
    for number, motion in enumerate(motions):
        reports = [_terms(motion, part).report(part.spline) for part in timed if part.number == number]
        costs = DeferredReport(partial(_tasks_of, reports))
        results[number] = with_costs(results[number], costs, motion.result.trace + trace)
    return results
