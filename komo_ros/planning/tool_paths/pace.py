"""From postures along a route to a spline that holds the tool's speed, and slows only where a limit asks for it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.motion.spline import FEWEST_STEPS, Spline
from komo_ros.planning.job import Job
from komo_ros.planning.timing import TOOL_SPEED_SHARE, rate_limits
from komo_ros.planning.tool_paths.course import Course, Postures
from komo_ros.planning.tool_paths.posture import at_knots
from komo_ros.planning.tool_paths.profile import Curve, Profile, quickest

_JOINT_LENGTH = 0.07  # metres that a radian counts for, where the joints move far and the tool does not
_LIMIT_SHARE = 0.99
_TAU, _USUAL_STEPS = 0.025, 1500  # a long motion takes longer steps, if they keep to the route
_ROUNDS, _STEP_ROUNDS, _CLOSE = 20, 3, 1.006
_SHORT_RAMP, _SHORTER = 0.1, 0.8  # seconds of a ramp that is too short to need care, and the factor of each try
_HAIRPIN = 0.6  # of its way along the legs, which the tool covers in rounding a bend of about 105 degrees
_TAPS = 4  # samples of a moving average in each step


class Paced(NamedTuple):
    """A spline, and the place of the route at its start and after each step."""

    spline: Spline
    places: Array
    seconds: float  # about what it takes once it keeps the limits


def _lowest_near(values: Array, times: Array, reach: float) -> Array:
    """Return the least of `values` within `reach` of each of the rising `times`."""
    bounds = np.column_stack([times.searchsorted(times - reach), times.searchsorted(times + reach, "right")])
    return np.minimum.reduceat(np.r_[values, np.inf], bounds.ravel())[::2]


def _short_leg_caps(profile: Profile, ramp: float) -> Array:
    """Return, between stops that are under three ramps apart, the highest speed that can stay level for `ramp`."""
    stops = np.flatnonzero(profile.curve.stops)
    ways, seconds = np.diff(profile.curve.marks[stops]), profile.arrivals[stops[1:]] - profile.departures[stops[:-1]]
    peaks = np.maximum(np.maximum.reduceat(profile.speeds, stops[:-1]), 1e-9)
    inertia = np.maximum(seconds - ways / peaks, 0.0) / peaks  # one over the acceleration
    level = 2 * ways / (ramp + np.sqrt(ramp**2 + 4 * inertia * ways) + 1e-12)
    return np.r_[np.repeat(np.where(seconds < 3 * ramp, level, np.inf), np.diff(stops)), np.inf]


def _levelled(profile: Profile, caps: Array, ramp: float) -> Array:
    """Return caps that keep the speed level for `ramp` at each dip and peak, so that an average keeps them too."""
    times, stops = profile.arrivals, profile.curve.stops
    peaks = -_lowest_near(-_lowest_near(profile.speeds, times, ramp / 2), times, ramp / 2)
    beside_stops = _short_leg_caps(profile, ramp) if ramp > _SHORT_RAMP else np.inf
    near_stop = _lowest_near(np.where(stops, 0.0, 1.0), times, ramp) == 0
    return np.minimum(
        _lowest_near(np.where(stops, np.inf, caps), times, ramp / 2),
        np.where(near_stop, beside_stops, peaks),
    )


def _sampled(profile: Profile, ramp: float, tau: float, steps: int) -> tuple[Array, Array, float]:
    """Return the distances of all control points, averaged over `ramp` to bound the jerk, their times, and the step."""
    total = profile.arrivals[-1] + ramp
    steps = steps or min(max(math.ceil(total / tau) + 2, 4 * FEWEST_STEPS), sizes.STEPS)
    times = np.arange(-2, steps + 1) * total / (steps - 2) - ramp / 2
    count = int(_TAPS * steps * ramp / total) + 1
    taps = (np.arange(count) + 0.5) / count - 0.5
    return profile.distances(times[:, None] + ramp * taps).mean(axis=1), times, total / (steps - 2)


def _haste(job: Job, points: Array, tau: float) -> Array:
    """Return, around each control point, by what factor the rate limits ask for more time."""
    haste = np.zeros(len(points))
    for order, limit in enumerate(rate_limits(job), 1):
        shares = (np.abs(np.diff(points, order, axis=0)) / limit).max(axis=1) ** (1 / order) / tau
        haste = np.maximum(haste, np.pad(shares, (order // 2, order - order // 2)))
    return haste


def _room_for_steps(job: Job, course: Course, curve: Curve, distances: Array) -> float:
    """Return by what factor the steps may grow before the spline cuts too far inside its control points."""
    made, meant = (
        course.tool.evaluate(job.world, q)[0] for q in (at_knots(curve.at(distances)), curve.at(at_knots(distances)))
    )
    return math.sqrt(0.8 * course.near / max(np.linalg.norm(made - meant, axis=1).max(), 1e-12))


def _longest_ramp(job: Job) -> float:
    _, acceleration, jerk = rate_limits(job)
    return float((acceleration / jerk).max())


def _best_ramp(longest: float, duration: Callable[[float], float]) -> float:
    """Return the seconds over which the acceleration rises. Under a low jerk limit, it may never rise in full."""
    ramp, least = longest, duration(longest) if longest > _SHORT_RAMP else 0.0
    while ramp > _SHORT_RAMP and (seconds := duration(_SHORTER * ramp)) < least:
        ramp, least = _SHORTER * ramp, seconds
    return ramp


def paced(job: Job, course: Course, postures: Postures, speed: float | None, steps: int, care: float) -> Paced:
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
        curve = Curve(np.r_[0.0, np.cumsum(gaps)], states, np.isin(places, course.route.stops))
        slowness = np.maximum(travel / gaps / (speed or np.inf), 1e-9)
        caps = [TOOL_SPEED_SHARE / np.interp(curve.marks, curve.marks[:-1] + gaps / 2, slowness)]
        if _longest_ramp(job) > _SHORT_RAMP:
            caps.append(np.minimum(caps[0], curve.most_speed_for_jerk(rate_limits(job)[2])))
        timings += [_paced_along(job, course, curve, places, each, steps, care) for each in caps]
    return min(timings, key=lambda each: each.seconds)


def _paced_along(job: Job, course: Course, curve: Curve, places: Array, most: Array, steps: int, care: float) -> Paced:
    """Time a curve whose nodes are at `places`, and are passed at no more than the speeds `most`."""
    velocity, acceleration, jerk = rate_limits(job)

    def limits_on(nodes: Curve, ramp: float) -> tuple[Array, Array]:
        reached = _LIMIT_SHARE * np.minimum(acceleration, jerk * ramp if ramp else np.inf)
        caps = np.minimum(
            nodes.most_speed(_LIMIT_SHARE * velocity, reached), 1 / np.interp(nodes.marks, curve.marks, 1 / most)
        )
        return caps, np.tile(reached, (len(nodes.gaps), 1))

    def duration(ramp: float) -> float:
        caps, allowed = limits_on(curve, ramp)
        level = _levelled(quickest(curve, caps, allowed, ramp), caps, ramp)
        return float(quickest(curve, level, allowed, ramp).arrivals[-1] + ramp)

    ramp = _best_ramp(_longest_ramp(job), duration)
    profile = quickest(curve, *limits_on(curve, ramp), ramp)
    tau = max(_TAU, profile.arrivals[-1] / _USUAL_STEPS)
    spans = profile.arrivals[1:] - profile.departures[:-1]
    grid = curve.refined((spans / max(ramp / 4, tau / 2)).astype(np.int64) + 1)
    caps, allowed = limits_on(grid, ramp)
    best, longest = None, tau
    for count in range(_ROUNDS):
        job.watch.check()
        profile = quickest(grid, caps, allowed, ramp + tau)
        profile = quickest(grid, _levelled(profile, caps, ramp), allowed, ramp + tau)
        for _ in range(2 if count < _STEP_ROUNDS else 0):
            distances, _, step = _sampled(profile, ramp, tau, steps)
            tau = min(step * _room_for_steps(job, course, curve, distances), longest) / care
            tau = max(tau, profile.arrivals[-1] / sizes.STEPS)
        distances, times, step = _sampled(profile, ramp, tau, steps)
        points = curve.at(distances)
        haste = _haste(job, points, step)
        seconds = len(points) * step * max(haste.max(), 1.0)
        if best is None or seconds < best.seconds:
            reached = np.interp(at_knots(distances), curve.marks, places)
            best = Paced(Spline(job.start, points[3:], step), reached, seconds)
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
