"""From postures along a route to a trajectory that the validator passes.

From postures along a route to a spline that holds the tool's speed, and slows only where a limit asks for it.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.context import PlanningContext, Timeout
from komo_ros.planning.cartesian.problem import CartesianFailure, CartesianProblem, JointPath, collision, given_tasks
from komo_ros.planning.cartesian.redundancy import at_knots
from komo_ros.planning.goals.problem import STEPS_WITH_TASKS, Problem
from komo_ros.planning.search.approach import posed_for
from komo_ros.planning.search.timing import (
    TOOL_SPEED_SHARE,
    at_task_pace,
    clamp_and_rescale,
    first_spline,
    longest_and_whole,
    rate_limits,
)
from komo_ros.planning.trajopt.formulation import CollisionResolution, formulate
from komo_ros.planning.trajopt.solve import (
    Accepted,
    Rejected,
    SolveSetup,
    UnvalidatedTrajectory,
    judge,
    optimize,
    options_for,
)
from komo_ros.tasks.frame_maps import FrameSpeed, OnCartesianPath
from komo_ros.timing.topp import GeometricPath, VelocityProfile, time_optimal
from komo_ros.trajectory.spline import FEWEST_STEPS, Spline
from komo_ros.trajectory.trajectory import from_spline

_JOINT_LENGTH = 0.07  # metres that a radian counts for, where the joints move far and the tool does not
_LIMIT_SHARE = 0.99
_TAU, _USUAL_STEPS = 0.025, 1500  # a long motion takes longer steps, if they keep to the route
_ROUNDS, _STEP_ROUNDS, _CLOSE = 20, 3, 1.006
_SHORT_RAMP, _SHORTER = 0.1, 0.8  # seconds of a ramp that is too short to need care, and the factor of each try
_HAIRPIN = 0.6  # of its way along the legs, which the tool covers in rounding a bend of about 105 degrees
_TAPS = 4  # samples of a moving average in each step


_POLISH, _AT_ONCE = 8, 12  # evaluations
_STRIDE, _FEWEST = 0.1, 20  # radians of a step, and steps
_USUAL = 1.3  # times the duration of the seed
_COARSE, _EFFORT = CollisionResolution(1, 0.02, 1.0), CollisionResolution(1, 0.002, 1.0)


class TimedPath(NamedTuple):
    """A spline, and the place of the route at its start and after each step."""

    spline: Spline
    places: Array
    seconds: float  # about what it takes once it keeps the limits


def _lowest_near(values: Array, times: Array, reach: float) -> Array:
    """Return the least of `values` within `reach` of each of the rising `times`."""
    bounds = np.column_stack([times.searchsorted(times - reach), times.searchsorted(times + reach, "right")])
    return np.minimum.reduceat(np.r_[values, np.inf], bounds.ravel())[::2]


def _short_leg_caps(profile: VelocityProfile, ramp: float) -> Array:
    """Return, between stops that are under three ramps apart, the highest speed that can stay level for `ramp`."""
    stops = np.flatnonzero(profile.curve.stops)
    ways, seconds = np.diff(profile.curve.marks[stops]), profile.arrivals[stops[1:]] - profile.departures[stops[:-1]]
    peaks = np.maximum(np.maximum.reduceat(profile.speeds, stops[:-1]), 1e-9)
    inertia = np.maximum(seconds - ways / peaks, 0.0) / peaks  # one over the acceleration
    level = 2 * ways / (ramp + np.sqrt(ramp**2 + 4 * inertia * ways) + 1e-12)
    return np.r_[np.repeat(np.where(seconds < 3 * ramp, level, np.inf), np.diff(stops)), np.inf]


def _levelled(profile: VelocityProfile, caps: Array, ramp: float) -> Array:
    """Return caps that keep the speed level for `ramp` at each dip and peak, so that an average keeps them too."""
    times, stops = profile.arrivals, profile.curve.stops
    peaks = -_lowest_near(-_lowest_near(profile.speeds, times, ramp / 2), times, ramp / 2)
    beside_stops = _short_leg_caps(profile, ramp) if ramp > _SHORT_RAMP else np.inf
    near_stop = _lowest_near(np.where(stops, 0.0, 1.0), times, ramp) == 0
    return np.minimum(
        _lowest_near(np.where(stops, np.inf, caps), times, ramp / 2),
        np.where(near_stop, beside_stops, peaks),
    )


def _sampled(profile: VelocityProfile, ramp: float, tau: float, steps: int) -> tuple[Array, Array, float]:
    """Return the distances of all control points, averaged over `ramp` to bound the jerk, their times, and the step."""
    total = profile.arrivals[-1] + ramp
    steps = steps or min(max(math.ceil(total / tau) + 2, 4 * FEWEST_STEPS), sizes.STEPS)
    times = np.arange(-2, steps + 1) * total / (steps - 2) - ramp / 2
    count = int(_TAPS * steps * ramp / total) + 1
    taps = (np.arange(count) + 0.5) / count - 0.5
    return profile.distances(times[:, None] + ramp * taps).mean(axis=1), times, total / (steps - 2)


def _haste(context: PlanningContext, points: Array, tau: float) -> Array:
    """Return, around each control point, by what factor the rate limits ask for more time."""
    haste = np.zeros(len(points))
    for order, limit in enumerate(rate_limits(context), 1):
        shares = (np.abs(np.diff(points, order, axis=0)) / limit).max(axis=1) ** (1 / order) / tau
        haste = np.maximum(haste, np.pad(shares, (order // 2, order - order // 2)))
    return haste


def _room_for_steps(
    context: PlanningContext, course: CartesianProblem, curve: GeometricPath, distances: Array
) -> float:
    """Return by what factor the steps may grow before the spline cuts too far inside its control points."""
    made, meant = (
        course.tool.evaluate(context.world, q)[0]
        for q in (at_knots(curve.at(distances)), curve.at(at_knots(distances)))
    )
    return math.sqrt(0.8 * course.near / max(np.linalg.norm(made - meant, axis=1).max(), 1e-12))


def _longest_ramp(context: PlanningContext) -> float:
    _, acceleration, jerk = rate_limits(context)
    return float((acceleration / jerk).max())


def _best_ramp(longest: float, duration: Callable[[float], float]) -> float:
    """Return the seconds over which the acceleration rises. Under a low jerk limit, it may never rise in full."""
    ramp, least = longest, duration(longest) if longest > _SHORT_RAMP else 0.0
    while ramp > _SHORT_RAMP and (seconds := duration(_SHORTER * ramp)) < least:
        ramp, least = _SHORTER * ramp, seconds
    return ramp


def paced(
    context: PlanningContext,
    course: CartesianProblem,
    postures: JointPath,
    speed: float | None,
    steps: int,
    care: float,
) -> TimedPath:
    """Time the postures. `steps` may be zero; the steps are then shorter by the factor `care` than seems needed.

    Measured by the way covered, a level speed is a level tool speed. But a hairpin is then all but a kink, and
    measured by the route's places it is smooth. So a route that doubles back is timed both ways. Under a low
    jerk limit, each is also timed with the bends capped beforehand, which suits corners but not a noisy curve.
    """
    places, states = postures
    travel = np.linalg.norm(np.diff(course.route.at(places)[0], axis=0), axis=1)
    swing = _JOINT_LENGTH * np.linalg.norm(np.diff(states, axis=0), axis=1)
    covered, between = (travel**4 + swing**4) ** 0.25, np.diff(places)
    measures = [np.maximum(covered, 0.01 * between)]
    if (covered < _HAIRPIN * between).any():
        measures.append((between**4 + swing**4) ** 0.25)
    timings = []
    for gaps in measures:
        curve = GeometricPath(np.r_[0.0, np.cumsum(gaps)], states, np.isin(places, course.route.stops))
        slowness = np.maximum(travel / gaps / (speed or np.inf), 1e-9)
        caps = [TOOL_SPEED_SHARE / np.interp(curve.marks, curve.marks[:-1] + gaps / 2, slowness)]
        if _longest_ramp(context) > _SHORT_RAMP:
            caps.append(np.minimum(caps[0], curve.most_speed_for_jerk(rate_limits(context)[2])))
        timings += [_paced_along(context, course, curve, places, each, steps, care) for each in caps]
    return min(timings, key=lambda each: each.seconds)


def _paced_along(
    context: PlanningContext,
    course: CartesianProblem,
    curve: GeometricPath,
    places: Array,
    most: Array,
    steps: int,
    care: float,
) -> TimedPath:
    """Time a curve whose nodes are at `places`, and are passed at no more than the speeds `most`."""
    velocity, acceleration, jerk = rate_limits(context)

    def limits_on(nodes: GeometricPath, ramp: float) -> tuple[Array, Array]:
        reached = _LIMIT_SHARE * np.minimum(acceleration, jerk * ramp if ramp else np.inf)
        caps = np.minimum(
            nodes.most_speed(_LIMIT_SHARE * velocity, reached), 1 / np.interp(nodes.marks, curve.marks, 1 / most)
        )
        return caps, np.tile(reached, (len(nodes.gaps), 1))

    def duration(ramp: float) -> float:
        caps, allowed = limits_on(curve, ramp)
        level = _levelled(time_optimal(curve, caps, allowed, ramp), caps, ramp)
        return float(time_optimal(curve, level, allowed, ramp).arrivals[-1] + ramp)

    ramp = _best_ramp(_longest_ramp(context), duration)
    profile = time_optimal(curve, *limits_on(curve, ramp), ramp)
    tau = max(_TAU, profile.arrivals[-1] / _USUAL_STEPS)
    spans = profile.arrivals[1:] - profile.departures[:-1]
    grid = curve.refined((spans / max(ramp / 4, tau / 2)).astype(np.int64) + 1)
    caps, allowed = limits_on(grid, ramp)
    best, longest = None, tau
    for count in range(_ROUNDS):
        context.clock.check()
        profile = time_optimal(grid, caps, allowed, ramp + tau)
        profile = time_optimal(grid, _levelled(profile, caps, ramp), allowed, ramp + tau)
        for _ in range(2 if count < _STEP_ROUNDS else 0):
            distances, _, step = _sampled(profile, ramp, tau, steps)
            tau = min(step * _room_for_steps(context, course, curve, distances), longest) / care
            tau = max(tau, profile.arrivals[-1] / sizes.STEPS)
        distances, times, step = _sampled(profile, ramp, tau, steps)
        points = curve.at(distances)
        haste = _haste(context, points, step)
        seconds = len(points) * step * max(haste.max(), 1.0)
        if best is None or seconds < best.seconds:
            reached = np.interp(at_knots(distances), curve.marks, places)
            best = TimedPath(Spline(context.start, points[3:], step), reached, seconds)
        if haste.max() <= _CLOSE:
            break
        ease = np.where(haste > 1, (0.99 - 0.003 * count) / np.maximum(haste, 1), 1.0)
        stopped = np.interp(
            times, profile.arrivals, _lowest_near(np.where(grid.stops, 0.0, 1.0), profile.arrivals, ramp)
        )
        slower = np.where((ease < 1) & (stopped == 1), ease * np.gradient(distances) / step, np.inf)
        nearest = np.minimum(times.searchsorted(profile.arrivals - step / 2), len(times) - 1)
        caps = np.minimum(caps, np.maximum(_lowest_near(slower, times, 1.5 * step)[nearest], 0.3 * profile.speeds))
        ease = _lowest_near(ease, times, ramp / 2 + 1.5 * step)[nearest]
        allowed = allowed * np.minimum(ease[:-1], ease[1:])[:, None] ** 3
    assert best is not None
    return best


def _stretched(context: PlanningContext, spline: Spline) -> Spline:
    """Return the spline in the duration that was asked for, if any."""
    if not (duration := context.parameters.duration):
        return spline
    if duration < spline.duration:
        message = f"the duration of {duration:g} s is too short: the path needs {spline.duration:.3g} s"
        raise Failure(Status.NO_SOLUTION, message)
    return spline._replace(tau=math.ceil(1e9 * duration / len(spline.controls)) / 1e9)


def at_once(context: PlanningContext, problem: Problem, course: CartesianProblem, walked: JointPath) -> Accepted | None:
    """Optimize straight from a walk, where the tasks alone hold the path. Return None unless that is soon valid."""
    steps = min(max(math.ceil(longest_and_whole(walked.states)[1] / _STRIDE), _FEWEST), STEPS_WITH_TASKS)
    seed = at_task_pace(context, first_spline(context, [(walked.states, steps)]), problem.tasks)
    if course.is_redundant:
        problem = problem._replace(end_tasks=())
    problem = posed_for(context, problem, seed, (0, 0))
    options = replace(options_for(context, problem), max_evaluations=_AT_ONCE)
    new = judge(context, problem, optimize(context, problem, SolveSetup(seed, _COARSE, seed.tau, options)))
    usual = new.draft.spline.duration <= _USUAL * seed.duration + 2 * context.parameters.ramp_time
    return new if usual and isinstance(new, Accepted) and len(new.draft.trace) < _AT_ONCE - 1 else None


def quickened(context: PlanningContext, problem: Problem, valid: Accepted) -> Accepted:
    """Let the optimizer choose the pace too, where the tasks alone hold the path. Keep that if valid and quicker."""
    old = valid.draft
    options = replace(old.round.options, max_evaluations=_POLISH, penalty=1.0)
    with contextlib.suppress(Timeout):
        new = judge(
            context,
            problem,
            optimize(context, posed_for(context, problem, old.spline, (0, 0)), old.round._replace(options=options)),
        )
        if isinstance(new, Accepted) and new.draft.spline.duration < old.spline.duration:
            return (
                new
                if new.verdict.clearance >= 0.5 * min(valid.verdict.clearance, context.parameters.collision_margin)
                else valid
            )
    return valid


def timed(
    context: PlanningContext,
    problem: Problem,
    course: CartesianProblem,
    postures: JointPath,
    trace: tuple[Iteration, ...],
) -> Accepted | CartesianFailure:
    """Pace the postures, with shorter steps if the curve strays. If a task is missed, optimize at that pace."""
    speed = next((task.map.limit for task in problem.tasks if isinstance(task.map, FrameSpeed)), None)
    for care in (1.0,) if problem.steps else (1.0, 2.0):
        spline, places, _ = paced(context, course, postures, speed, problem.steps, care)
        spline = _stretched(context, clamp_and_rescale(context, spline, True, problem.tasks))
        follows = course.task(places[1:], course.near)
        tasks = tuple(follows if isinstance(task.map, OnCartesianPath) else task for task in problem.tasks)
        at_pace = problem._replace(tasks=tasks)
        this = SolveSetup(spline, _EFFORT, spline.tau, options_for(context, at_pace), trace)
        terms = formulate(context, at_pace, spline, _EFFORT, spline.tau)
        candidate = judge(
            context,
            problem,
            UnvalidatedTrajectory(spline, from_spline(context.world.joint_names, spline), trace, this, terms),
        )
        if isinstance(candidate, Rejected) and given_tasks(problem):
            candidate = judge(context, problem, optimize(context, at_pace, this))
        if isinstance(candidate, Accepted):
            return candidate
        verdict, states = candidate.verdict, candidate.draft.trajectory.positions
        if verdict.kind == "collision":
            break
    if verdict.q is not None and verdict.contact is not None:
        return collision(
            places[np.square(states - verdict.q).sum(axis=1).argmin()], verdict.q, verdict.contact, verdict.violation
        )
    hint = f"; it has {problem.steps} steps, and more may help" if problem.steps else ""
    return CartesianFailure(None, states[0], verdict.violation + hint)
