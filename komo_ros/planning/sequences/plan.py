"""The way of a sequence through the planner.

Optimizing the motions of a chain together, so that the postures in which they meet suit both sides.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError, Status
from komo_ros.motion.spline_problem import JoinedSplines, SplineTerms
from komo_ros.optim.newton import Newton
from komo_ros.optim.problem import Iteration
from komo_ros.optim.solver import minimize
from komo_ros.planning.base.context import RequestClock, Timeout
from komo_ros.planning.base.groups import GroupModels
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import Attach, PoseGoal, Request, Result
from komo_ros.planning.base.warnings import fixed_contact_warnings
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import FINEST, PoseIk
from komo_ros.planning.goals.problem import make_problem
from komo_ros.planning.goals.warnings import motion_warnings
from komo_ros.planning.pipeline.pipeline import PlanOutcome, SolvedMotion, clearance_words, success
from komo_ros.planning.search.timing import clamp_and_rescale
from komo_ros.planning.sequences.beam_search import BeamNode, plan_in_turn
from komo_ros.planning.sequences.resolve import ResolvedSequence, StepFailed, describe
from komo_ros.planning.trajopt.formulation import formulate
from komo_ros.planning.trajopt.solve import Accepted, UnvalidatedTrajectory, options_for
from komo_ros.tasks.collision_maps import Distance
from komo_ros.trajectory.trajectory import from_spline
from komo_ros.validation.validator import Invalid, validate

_MOST_PARTS = 8  # of one problem; a refusal of any part loses the gain of all
_EVALUATIONS, _PENALTY = 25, 1.0  # it starts from valid motions, and should stay near them
_GAIN = 1e-2  # share of the cost below which a step is the last
_NEARER = 0.25  # share of its clearance, up to the margin, that a motion must keep
_NUDGE = 0.01  # radians or metres by which a joint may move to meet a goal exactly
_FREEDOMS = {0: 3, 1: 5, 2: 5, 4: 5}  # that a goal takes, by its axes; any others take six

_Motion = tuple[BeamNode, SolvedMotion]


_GRASPED = 0.05  # metres


def _held_axes(stop: BeamNode, onward: BeamNode | None) -> int | None:
    """Return the axes of the goal's frame that stay while the arm moves about it, or None if it cannot move.

    All stay where the pose matters to what follows: to a grasp, to where a part is left, or to the next path.
    """
    if not isinstance(stop.goal, ResolvedPoseGoal):
        return None
    then = onward and onward.leg.goal
    bound = isinstance(then, PoseGoal) and (then.depart or then.keep_orientation or then.relative_to)
    axes = 7 if bound or stop.leg.changes or stop.goal.approach else stop.goal.choices.axes
    return axes if len(stop.q) > _FREEDOMS.get(axes, 6) else None


def _runs(chain: list[BeamNode]) -> Iterator[list[tuple[_Motion, int | None]]]:
    """Yield a group's motions whose meetings can move, with the axes held at each end. Others may come between."""
    for group in {id(stop.leg.group): stop.leg.group for stop in chain}.values():
        stops = [stop for stop in chain if stop.leg.group is group]
        solved = [stop.found.solved if stop.found else None for stop in stops]
        usable = [each if each and each.can_retime else None for each in solved]
        run: list[tuple[_Motion, int | None]] = []
        for index, (stop, this) in enumerate(zip(stops, usable, strict=True)):
            if this is None:
                continue
            onward = stops[index + 1] if index + 1 < len(stops) else None
            movable = onward is None or (usable[index + 1] is not None and len(run) + 1 < _MOST_PARTS)
            between = chain[chain.index(stop) + 1 : chain.index(onward) if onward else None]
            axes = _held_axes(stop, onward) if movable else None
            if axes is not None and any(each.leg.changes for each in between):
                axes = 7
            run.append(((stop, this), axes))
            if axes is None or onward is None:
                yield from [run] if run[0][1] is not None else []
                run = []


def _part(link: _Motion, axes: int | None) -> SplineTerms:
    stop, solved = link
    problem, guess = solved.within(make_problem(context := stop.context, stop.goal, ())), solved.spline
    if axes is not None and isinstance(goal := stop.goal, ResolvedPoseGoal):
        exact = context.parameters.updated({"position_precision": -1, "alignment_precision": -1}, "sequence")
        held = replace(goal, choices=goal.choices._replace(axes=axes)).tasks_at(
            replace(context, parameters=exact), stop.q
        )
        problem = problem._replace(end_tasks=held)
    return formulate(context, problem, guess, solved.round.effort, guess.tau)


def _exactly_at_goal(stop: BeamNode, axes: int, q: Array) -> Array:
    """Return the state near `q` that has the frame exactly where the chained motion had it."""
    context, frame = stop.context, stop.leg.goal.frame if isinstance(stop.leg.goal, PoseGoal) else ""
    solved = PoseIk(context, frame, axes).exactly(FINEST, q[None], context.world.transform(frame, stop.q)[None])
    step = solved.states[0] - q
    step -= context.world.kinematic_tree.periodic * 2 * np.pi * np.round(step / (2 * np.pi))
    return np.asarray(q + step if np.abs(step).max() < _NUDGE else stop.q)


def _optimized(run: list[tuple[_Motion, int | None]]) -> tuple[dict[int, Array], tuple[Iteration, ...]]:
    """Return new control points by step."""
    (stop, solved), _ = run[0]
    context, joined = stop.context, JoinedSplines([_part(*each) for each in run], free_end=run[-1][1] is not None)
    context.clock.enter("optimize")
    options = options_for(context, solved.within(make_problem(context, stop.goal, ()))._replace(end_tasks=()))
    options = replace(options, max_evaluations=_EVALUATIONS, penalty=_PENALTY, cost_tolerance=_GAIN)
    minimize(newton := Newton(joined.at, joined.initial, options, lambda iteration, _: context.clock.step(iteration)))
    controls = {}
    for ((stop, _), axes), points in zip(run, joined.controls(newton.point.x), strict=True):
        if axes is not None:
            points[-3:] = _exactly_at_goal(stop, axes, points[-1])
        controls[stop.leg.step] = points
    return controls, tuple(newton.trace)


def _judged(
    script: ResolvedSequence, founds: list[PlanOutcome], controls: dict[int, Array], trace: tuple[Iteration, ...]
) -> list[PlanOutcome] | None:
    """Return the motions with these control points, if all are valid in the scenes that they now leave."""
    script.clock.enter("validate")
    stand, judged = script.first, []
    for leg, found in zip(script.legs, founds, strict=True):
        if leg.step >= min(controls) and (trajectory := found.result.trajectory) is not None:
            context, goal = script.posed(leg, stand)
            problem, solved = make_problem(context, goal, ()), found.solved
            if solved and leg.step in controls:
                spline = solved.spline._replace(start=context.start, controls=controls[leg.step])
                spline = clamp_and_rescale(context, spline, True, problem.tasks)
                trajectory = from_spline(context.world.joint_names, spline)
                solved = solved._replace(spline=spline, trace=solved.trace + trace)
            if isinstance(verdict := validate(problem.requirements, trajectory, context.clock.check), Invalid):
                return None
            if verdict.clearance < _NEARER * min(found.result.clearance or 0.0, context.parameters.collision_margin):
                return None
            words = clearance_words(found.result.clearance or 0.0), clearance_words(verdict.clearance)
            result = replace(found.result, message=found.result.message.replace(*words))
            if solved and leg.step in controls:
                terms = formulate(
                    context, solved.within(problem), solved.spline, solved.round.effort, solved.round.natural_tau
                )
                draft = UnvalidatedTrajectory(solved.spline, trajectory, solved.trace, solved.round, terms)
                result = replace(success(Accepted(draft, verdict)), chosen=result.chosen)
            found = PlanOutcome(replace(result, clearance=verdict.signed_clearance), solved)
        if found.result.trajectory is not None:
            stand = script.after(leg, stand, found.result.trajectory.positions[-1])
        judged.append(found)
    return judged


def duration_of(founds: list[PlanOutcome]) -> float:
    """Return the seconds of all motions."""
    return sum(found.result.trajectory.duration for found in founds if found.result.trajectory)


def optimize_jointly(script: ResolvedSequence, chain: list[BeamNode]) -> list[PlanOutcome]:
    """Return the chain's motions, with those that are valid and shorter when optimized together in their place."""
    founds = [stop.found for stop in chain if stop.found]
    with contextlib.suppress(Timeout):
        for run in _runs(chain):
            try:
                judged = _judged(script, founds, *_optimized(run))
            except KomoError as error:  # a later start or goal is no longer free
                if error.status == Status.CANCELLED:
                    raise
                continue
            if judged and duration_of(judged) < duration_of(founds):
                founds = judged
    return founds


def _far_holds(stop: BeamNode) -> Iterator[str]:
    """Yield a sentence for each object that is attached after a motion, to links that are nowhere near it."""
    for step in (change for change in stop.leg.changes if isinstance(change, Attach)):
        world = stop.context.world
        links = {link.name for link in world.robot.links if link.collisions} & {step.link, *step.touch_links}
        gaps = [Distance(link, step.object).evaluate(world, stop.q[None])[0].min() for link in links]
        if (gap := min(gaps, default=0.0)) > _GRASPED:
            yield f"'{step.object}' is attached to '{step.link}' from {gap:.2g} m away"


def _segments(script: ResolvedSequence, warnings: list[str]) -> list[Result]:
    if not script.legs:
        return []
    chain = plan_in_turn(script)
    warnings += (
        fixed_contact_warnings(chain[0].context.world.fixed_contacts()) if chain[0].leg.group is script.own else []
    )
    warnings += [doubt for stop in chain for doubt in _far_holds(stop)]
    segments = [replace(found.result, parameters=script.parameters) for found in optimize_jointly(script, chain)]
    for stop, segment in zip(chain, segments, strict=True):
        warnings += [
            f"step {stop.leg.step}: {text}" for text in motion_warnings(stop.context, stop.goal, segment.trajectory)
        ]
    return segments


def _success(segments: list[Result]) -> Result:
    if not segments:
        return Result(status=Status.SUCCESS, message="the sequence has no motion")
    duration = sum(segment.trajectory.duration for segment in segments if segment.trajectory)
    clearance = min(segment.clearance or 0.0 for segment in segments)
    count = f"{len(segments)} motions" if len(segments) > 1 else "1 motion"
    message = f"{count} of {duration:.3g} s in all, {clearance_words(clearance)}"
    return Result(status=Status.SUCCESS, message=message, clearance=clearance, segments=tuple(segments))


def plan_sequence(
    groups: GroupModels, request: Request, clock: RequestClock, parameters: Parameters, warnings: list[str]
) -> Result:
    """Return a validated motion for each goal, or the failure of one step."""
    try:
        return _success(_segments(ResolvedSequence(groups, request, parameters, clock), warnings))
    except StepFailed as error:
        message = f"step {error.step} ({describe(request.sequence[error.step])}): {error.result.message}"
        return replace(error.result, message=message, step=error.step)
