"""Optimizing the motions of a chain together, so that the postures in which they meet suit both sides."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError, Status
from komo_ros.motion.spline_problem import SplineTerms
from komo_ros.optim.newton import Newton
from komo_ros.optim.records import Iteration
from komo_ros.optim.solver import minimize
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.inverse import FINEST, Inverse
from komo_ros.planning.goals.pose_goal import PoseDestination
from komo_ros.planning.outcome import clearance_words, success
from komo_ros.planning.problem import make_problem
from komo_ros.planning.refinement.candidates import Accepted
from komo_ros.planning.refinement.formulation import formulate
from komo_ros.planning.refinement.optimize import Draft
from komo_ros.planning.refinement.rounds import options_for
from komo_ros.planning.search import Found, Solved
from komo_ros.planning.sequences.joined import JoinedSplines
from komo_ros.planning.sequences.script import Script
from komo_ros.planning.sequences.stops import Stop
from komo_ros.planning.timing import tidied
from komo_ros.planning.watch import OutOfTime
from komo_ros.safety.trajectory import from_spline
from komo_ros.safety.validator import Invalid, validate

_MOST_PARTS = 8  # of one problem; a refusal of any part loses the gain of all
_EVALUATIONS, _PENALTY = 25, 1.0  # it starts from valid motions, and should stay near them
_GAIN = 1e-2  # share of the cost below which a step is the last
_NEARER = 0.25  # share of its clearance, up to the margin, that a motion must keep
_NUDGE = 0.01  # radians or metres by which a joint may move to meet a goal exactly
_FREEDOMS = {0: 3, 1: 5, 2: 5, 4: 5}  # that a goal takes, by its axes; any others take six

Link = tuple[Stop, Solved]


def _held_axes(stop: Stop, onward: Stop | None) -> int | None:
    """Return the axes of the goal's frame that stay while the arm moves about it, or None if it cannot move.

    All stay where the pose matters to what follows: to a grasp, to where a part is left, or to the next path.
    """
    if not isinstance(stop.goal, PoseDestination):
        return None
    then = onward and onward.leg.goal
    bound = isinstance(then, PoseGoal) and (then.depart or then.keep_orientation or then.relative_to)
    axes = 7 if bound or stop.leg.changes or stop.goal.approach else stop.goal.choices.axes
    return axes if len(stop.q) > _FREEDOMS.get(axes, 6) else None


def _runs(chain: list[Stop]) -> Iterator[list[tuple[Link, int | None]]]:
    """Yield a group's motions whose meetings can move, with the axes held at each end. Others may come between."""
    for group in {id(stop.leg.group): stop.leg.group for stop in chain}.values():
        stops = [stop for stop in chain if stop.leg.group is group]
        solved = [stop.found.solved if stop.found else None for stop in stops]
        usable = [each if each and each.can_retime else None for each in solved]
        run: list[tuple[Link, int | None]] = []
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


def _part(link: Link, axes: int | None) -> SplineTerms:
    stop, solved = link
    problem, guess = solved.within(make_problem(job := stop.job, stop.goal, ())), solved.spline
    if axes is not None and isinstance(goal := stop.goal, PoseDestination):
        exact = job.parameters.updated({"position_precision": -1, "alignment_precision": -1}, "sequence")
        held = replace(goal, choices=goal.choices._replace(axes=axes)).tasks_at(replace(job, parameters=exact), stop.q)
        problem = problem._replace(end_tasks=held)
    return formulate(job, problem, guess, solved.round.effort, guess.tau)


def _exactly_at_goal(stop: Stop, axes: int, q: Array) -> Array:
    """Return the state near `q` that has the frame exactly where the chained motion had it."""
    job, frame = stop.job, stop.leg.goal.frame if isinstance(stop.leg.goal, PoseGoal) else ""
    solved = Inverse(job, frame, axes).exactly(FINEST, q[None], job.world.transform(frame, stop.q)[None])
    step = solved.states[0] - q
    step -= job.world.skeleton.periodic * 2 * np.pi * np.round(step / (2 * np.pi))
    return np.asarray(q + step if np.abs(step).max() < _NUDGE else stop.q)


def _optimized(run: list[tuple[Link, int | None]]) -> tuple[dict[int, Array], tuple[Iteration, ...]]:
    """Return new control points by step."""
    (stop, solved), _ = run[0]
    job, joined = stop.job, JoinedSplines([_part(*each) for each in run], free_end=run[-1][1] is not None)
    job.watch.enter("optimize")
    options = options_for(job, solved.within(make_problem(job, stop.goal, ()))._replace(end_tasks=()))
    options = replace(options, max_evaluations=_EVALUATIONS, penalty=_PENALTY, cost_tolerance=_GAIN)
    minimize(newton := Newton(joined.at, joined.initial, options, lambda iteration, _: job.watch.step(iteration)))
    controls = {}
    for ((stop, _), axes), points in zip(run, joined.controls(newton.point.x), strict=True):
        if axes is not None:
            points[-3:] = _exactly_at_goal(stop, axes, points[-1])
        controls[stop.leg.step] = points
    return controls, tuple(newton.trace)


def _judged(
    script: Script, founds: list[Found], controls: dict[int, Array], trace: tuple[Iteration, ...]
) -> list[Found] | None:
    """Return the motions with these control points, if all are valid in the scenes that they now leave."""
    script.watch.enter("validate")
    stand, judged = script.first, []
    for leg, found in zip(script.legs, founds, strict=True):
        if leg.step >= min(controls) and (trajectory := found.result.trajectory) is not None:
            job, goal = script.posed(leg, stand)
            problem, solved = make_problem(job, goal, ()), found.solved
            if solved and leg.step in controls:
                spline = solved.spline._replace(start=job.start, controls=controls[leg.step])
                spline = tidied(job, spline, True, problem.tasks)
                trajectory = from_spline(job.world.joint_names, spline)
                solved = solved._replace(spline=spline, trace=solved.trace + trace)
            if isinstance(verdict := validate(problem.specification, trajectory, job.watch.check), Invalid):
                return None
            if verdict.clearance < _NEARER * min(found.result.clearance or 0.0, job.parameters.collision_margin):
                return None
            words = clearance_words(found.result.clearance or 0.0), clearance_words(verdict.clearance)
            result = replace(found.result, message=found.result.message.replace(*words))
            if solved and leg.step in controls:
                terms = formulate(
                    job, solved.within(problem), solved.spline, solved.round.effort, solved.round.natural_tau
                )
                draft = Draft(solved.spline, trajectory, solved.trace, solved.round, terms)
                result = replace(success(Accepted(draft, verdict)), chosen=result.chosen)
            found = Found(replace(result, clearance=verdict.signed_clearance), solved)
        if found.result.trajectory is not None:
            stand = script.after(leg, stand, found.result.trajectory.positions[-1])
        judged.append(found)
    return judged


def duration_of(founds: list[Found]) -> float:
    """Return the seconds of all motions."""
    return sum(found.result.trajectory.duration for found in founds if found.result.trajectory)


def together(script: Script, chain: list[Stop]) -> list[Found]:
    """Return the chain's motions, with those that are valid and shorter when optimized together in their place."""
    founds = [stop.found for stop in chain if stop.found]
    with contextlib.suppress(OutOfTime):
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
