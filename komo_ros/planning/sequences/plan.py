"""Planning a sequence: motion by motion, and then jointly, so that the states between them suit both sides."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import KomoError, Status
from komo_ros.motion.problem import Report, usages_of
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.optim.problem import Iteration
from komo_ros.optim.solver import Newton, minimize
from komo_ros.planning.base.context import GroupModels, RequestClock, Timeout
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.base.request import Attach, PoseGoal, Request, Result, Wait, amended
from komo_ros.planning.base.warnings import effort_warnings, fixed_contact_warnings
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import FINEST, PoseIk
from komo_ros.planning.goals.problem import make_problem
from komo_ros.planning.goals.warnings import motion_warnings
from komo_ros.planning.pipeline.pipeline import SolvedMotion, clearance_words, select, with_costs
from komo_ros.planning.search.timing import clamp_and_rescale
from komo_ros.planning.sequences.beam_node import BeamNode
from komo_ros.planning.sequences.beam_search import plan_in_turn
from komo_ros.planning.sequences.resolve import ResolvedSequence, StepFailed, describe
from komo_ros.planning.sequences.runs import (
    RestingMotion,
    overlong_runs,
    require_room,
    runs_of,
    too_long,
    with_shared_points,
)
from komo_ros.planning.sequences.stops import OUT_OF_TIME, passed
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.solve import options_for, time_optimally
from komo_ros.planning.tuning import BLENDING, SEQUENCES
from komo_ros.tasks.collision_maps import Distance
from komo_ros.trajectory.trajectory import Trajectory, from_spline

_FREEDOMS = {0: 3, 1: 5, 2: 5, 4: 5}  # that a goal takes, by its axes; any others take six


class _JoinedMotion(NamedTuple):
    """One motion of a joint optimization."""

    node: BeamNode
    solved: SolvedMotion
    axes: int | None  # of the goal's frame that stay while the end state moves about it, or None if that is fixed


def _kept_axes(node: BeamNode, onward: BeamNode | None, between: list[BeamNode]) -> int | None:
    """Return the `axes` of a motion, given its group's next one and those of other groups before that.

    All stay where the pose matters to what follows: to a grasp, to where a part is left, or to the next path.
    At the end of an approach one spare joint saves only a few thousandths of the time, so it waits for `iterate`.
    """
    if not isinstance(node.goal, ResolvedPoseGoal) or node.item.tasks or not node.item.stop:
        return None
    then = onward and onward.item.goal
    bound = isinstance(then, PoseGoal) and (then.depart or then.keep_orientation or then.relative_to or then.max_tilt)
    axes = 7 if bound or node.item.changes or node.goal.approach else node.goal.choices.axes
    spare = len(node.q) - _FREEDOMS.get(axes, 6)
    if spare <= 0 or (spare == 1 and node.goal.approach and not node.item.parameters.iterate):
        return None
    return 7 if any(each.item.changes for each in between) else axes


def _runs(chain: list[BeamNode]) -> Iterator[list[_JoinedMotion]]:
    """Yield motions of one group in a row that meet at states which can move. Other groups may move between them."""
    for group in {id(node.item.group): node.item.group for node in chain}.values():
        nodes, run = [node for node in chain if node.item.group is group], list[_JoinedMotion]()
        for node, onward in zip(nodes, [*nodes[1:], None], strict=True):
            if node.solved is None:
                continue
            movable = onward is None or (onward.solved is not None and len(run) + 1 < SEQUENCES.joined_motions)
            between = chain[chain.index(node) + 1 : chain.index(onward) if onward else None]
            run.append(_JoinedMotion(node, node.solved, _kept_axes(node, onward, between) if movable else None))
            if run[-1].axes is None or onward is None:
                yield from [run] if run[0].axes is not None else []
                run = []


def _terms(node: BeamNode, solved: SolvedMotion, axes: int | None) -> SplineTerms:
    context, problem, guess = node.context, solved.within(node.problem), solved.spline
    if axes is not None and isinstance(goal := node.goal, ResolvedPoseGoal):
        exact = context.parameters.updated({"position_precision": -1, "alignment_precision": -1}, "sequence")
        goal = replace(goal, choices=goal.choices._replace(axes=axes))
        problem = problem._replace(end_tasks=goal.tasks_at(replace(context, parameters=exact), node.q))
    return formulate(context, problem, guess, solved.setup.resolution, guess.dt)


def _exactly_at_goal(node: BeamNode, axes: int, q: Array) -> Array:
    """Return the state near `q` that has the frame exactly where the motion had it when it was planned alone."""
    assert isinstance(node.goal, ResolvedPoseGoal)
    context, goal = node.context, node.goal.choices
    ik = PoseIk(context, goal.frame, axes, goal.base)
    solved = ik.exactly(FINEST, q[None], goal.transform(context.world, node.q)[None])
    step = solved.states[0] - q
    step -= context.world.kinematic_tree.periodic * 2 * np.pi * np.round(step / (2 * np.pi))
    return np.asarray(q + step if np.abs(step).max() < SEQUENCES.goal_correction else node.q)


def _optimized(run: list[_JoinedMotion]) -> tuple[dict[BeamNode, tuple[Array, SplineTerms]], tuple[Iteration, ...]]:
    """Return each motion's new control points and its terms, and the optimizer's trace."""
    first, context = run[0], run[0].node.context
    terms = [_terms(*motion) for motion in run]
    joined = SplineProblem(terms, free_end=run[-1].axes is not None)
    context.clock.enter("optimize")
    options = replace(
        options_for(context, first.solved.within(first.node.problem)._replace(end_tasks=())),
        max_evaluations=SEQUENCES.evaluations,
        penalty=SEQUENCES.penalty,
        cost_tolerance=SEQUENCES.cost_tolerance,
    )
    minimize(newton := Newton(joined.at, joined.initial, options, lambda iteration, _: context.clock.step(iteration)))
    controls = {}
    for (node, _, axes), own, (_, points, _) in zip(run, terms, joined.splines(newton.point.x), strict=True):
        if axes is not None:
            points[-3:] = _exactly_at_goal(node, axes, points[-1])
        controls[node] = points, own
    return controls, tuple(newton.trace)


def _revalidated(
    chain: list[BeamNode],
    results: list[Result],
    controls: dict[BeamNode, tuple[Array, SplineTerms]],
    trace: tuple[Iteration, ...],
) -> list[Result] | None:
    """Return the motions with these control points, if all are valid in the scenes that they now leave."""
    sequence, first_changed = chain[0].sequence, min(node.item.step for node in controls)
    start, revalidated = sequence.first, []
    for node, result in zip(chain, results, strict=True):
        trajectory, report, steps = result.trajectory, result.report, result.trace
        assert trajectory is not None
        if node.item.step >= first_changed:
            context, goal = sequence.resolve_item(node.item, start)
            problem, proposals = make_problem(context, goal, node.item.tasks), list[Trajectory | None]([trajectory])
            if (solved := node.solved) and node in controls:
                points, terms = controls[node]
                spline = solved.spline._replace(start=context.start, controls=points)
                spline = clamp_and_rescale(context, spline, problem.timing(context))
                proposals = [time_optimally(context, problem, spline), from_spline(context.world.joint_names, spline)]
                report, steps = terms.report(spline), steps + trace
            least = SEQUENCES.kept_clearance * min(result.clearance or 0.0, context.parameters.collision_margin)
            result = with_costs(select(context, problem, proposals).result, report, steps)
            if (trajectory := result.trajectory) is None or max(result.clearance or 0.0, 0.0) < least:
                return None
            if sequence.overload_at_rest(node.item, start, trajectory.positions[-1]):
                return None
        start = sequence.after(node.item, start, trajectory.positions[-1])
        revalidated.append(result)
    return revalidated


def _duration(results: list[Result]) -> float:
    return sum(result.trajectory.duration for result in results if result.trajectory)


def optimize_jointly(chain: list[BeamNode], results: list[Result]) -> list[Result]:
    """Return a chain's motions, with those that are valid and shorter when optimized together in their place."""
    with contextlib.suppress(Timeout):
        for run in _runs(chain):
            try:
                joined = _revalidated(chain, results, *_optimized(run))
            except KomoError as error:  # a later start or goal is no longer free
                if error.status == Status.CANCELLED:
                    raise
                continue
            if joined and _duration(joined) < _duration(results) and not overlong_runs(chain[0].sequence.items, joined):
                results = joined
    return results


def _resting_motions(chain: list[BeamNode], results: list[Result], run: slice) -> Iterator[RestingMotion]:
    """Yield the motions of a run, each in the state and the scene that the results before it leave."""
    sequence, start = chain[0].sequence, chain[0].sequence.first
    for number, (node, result) in enumerate(zip(chain[: run.stop], results, strict=False)):
        assert result.trajectory is not None
        if number >= run.start:
            context, goal = sequence.resolve_item(node.item, start)
            problem = make_problem(context, goal, node.item.tasks)
            resolution = node.solved.setup.resolution if node.solved else CollisionResolution(*BLENDING.resolution)
            yield RestingMotion(node.item, context, problem, result.trajectory, result, resolution)
        start = sequence.after(node.item, start, result.trajectory.positions[-1])


def _pass_goals(chain: list[BeamNode], results: list[Result], warnings: list[str]) -> list[Result]:
    """Return the motions with each run's in place of those that stop. Where a run begins and ends stays as it is."""
    items, moving, stops = chain[0].sequence.items, list(results), dict[int, str]()
    for run in runs_of(items):
        try:
            moving[run] = passed(list(_resting_motions(chain, results, run)), stops)
        except Timeout:
            stops |= {item.step: OUT_OF_TIME for item in items[run][:-1]}
    radii = {item.step: item.blend_radius for item in items}
    for step, why in sorted(stops.items()):
        if radii[step]:
            message = f"the robot would stop at this goal, though its blend_radius is {radii[step]:g} m, since {why}"
            raise StepFailed(step, Result(status=Status.NO_SOLUTION, message=message))
        warnings.append(f"step {step}: the robot stops at this goal, though stop is false, since {why}")
    return moving


def _results(chain: list[BeamNode]) -> list[Result]:
    return [node.outcome.result for node in chain if node.outcome]


def _plan_within_points(sequence: ResolvedSequence) -> list[BeamNode]:
    """Plan the motions, and plan them again with shares of `max_points` if a run has too many for one command."""
    require_room(sequence.items)
    chain = plan_in_turn(sequence)
    if overlong_runs(sequence.items, _results(chain)):
        sequence.items = with_shared_points(sequence.items, _results(chain))
        try:
            chain = plan_in_turn(sequence)
        except StepFailed as error:
            raise error.noting("motions with stop: false between them are one command, and share max_points") from None
        for run in overlong_runs(sequence.items, _results(chain)):
            raise too_long(sequence.items[run], Status.NO_SOLUTION)
    return chain


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _far_attachments(node: BeamNode) -> Iterator[str]:
    """Yield a sentence for each object that is attached after a motion, to links that are nowhere near it."""
    for step in (change for change in node.item.changes if isinstance(change, Attach)):
        world = node.context.world
        links = {link.name for link in world.robot.links if link.collisions} & {step.link, *step.touch_links}
        gaps = (Distance(link, step.object).evaluate(world, node.q[None])[0].min() for link in sorted(links))
        far = list(itertools.takewhile(lambda gap: gap > SEQUENCES.grasp_distance, gaps))
        if links and len(far) == len(links):
            yield f"'{step.object}' is attached to '{step.link}' from {min(far):.2g} m away"


def plan_sequence(
    groups: GroupModels, request: Request, clock: RequestClock, parameters: Parameters, warnings: list[str]
) -> Result:
    """Return a validated motion for each goal, or the failure of one step."""
    waits = [step.seconds for step in request.sequence if isinstance(step, Wait)]
    sequence, chain = None, list[BeamNode]()
    try:
        sequence = ResolvedSequence(groups, request, parameters, clock)
        if overload := sequence.overload_at_rest(None, sequence.first, np.zeros(0)):
            raise overload
        if not sequence.items:
            resting = f", and waits for {sum(waits):.3g} s"
            return Result(status=Status.SUCCESS, message="the sequence has no motion" + resting * bool(waits))
        chain = _plan_within_points(sequence)
        for node in chain:
            if overload := sequence.overload_at_rest(
                node.item, node.before.end_state if node.before else sequence.first, node.q
            ):
                raise overload
        if chain[0].item.group is sequence.own:
            warnings += fixed_contact_warnings(chain[0].context.world.fixed_contacts())
        warnings += [text for node in chain for text in _far_attachments(node)]
        results = _pass_goals(chain, optimize_jointly(chain, _results(chain)), warnings)
    except StepFailed as error:
        message = f"step {error.step} ({describe(request.sequence[error.step])}): {error.result.message}"
        ends = error.ends or [node.q for node in chain if node.item.step < error.step]
        states = tuple(
            dict(zip(item.group.kinematics.joint_names, q.tolist(), strict=True))
            for item, q in zip(sequence.items if sequence else (), ends, strict=False)
        )
        return amended(error.result, message=message, step=error.step, earlier_states=states)
    for node, result in zip(chain, results, strict=True):
        texts = effort_warnings(node.context) + motion_warnings(node.context, node.goal, result.trajectory)
        warnings += [f"step {node.item.step}: {text}" for text in texts]
    clearance = min(result.clearance or 0.0 for result in results)
    count = _counted(len(results), "motion") + f" and {_counted(len(waits), 'wait')}" * bool(waits)
    message = f"{count} of {_duration(results) + sum(waits):.3g} s in all, {clearance_words(clearance)}"
    report = Report((), tuple(usage for result in results for usage in usages_of(result.report)))
    segments = tuple(
        amended(result, parameters=node.item.parameters) for node, result in zip(chain, results, strict=True)
    )
    return Result(status=Status.SUCCESS, message=message, clearance=clearance, segments=segments, report=report)
