"""Time-optimal path parameterization (TOPP): how quickly a given path q(s) in joint space can be followed.

With s' the speed along the path, the joints have the velocity q' s' and the acceleration q' s'' + q'' s'^2. A frame's
acceleration and a joint's torque have the same form. So the limits cap s' at each node, and bound s'' between nodes. A
forward and a backward pass find the highest s' within these bounds (Bobrow, Dubowsky and Gibson, 1985; on a grid of
squared speeds as in Pham and Pham, 2018).

The acceleration of that profile jumps. A moving average of s(t) over a *ramp* of time bounds the jerk, and its samples
become the control points of a B-spline. Where those still pass a limit, the bounds are lowered and the passes repeated.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.description.limits import CartesianLimits
from komo_ros.tasks.frame_maps import frame_rates, relative_states
from komo_ros.timing.limits import TimingLimits, effort_room
from komo_ros.timing.tuning import TUNING
from komo_ros.trajectory.cartesian_path import along, subdivided
from komo_ros.trajectory.spline import FEWEST_STEPS, Spline, Start, at_knots


class GeometricPath:
    """Cubics through states `q` (S, n) at rising `s` (S,), smooth except at the `stops`, which include both ends."""

    def __init__(self, s: Array, q: Array, stops: NDArray[np.bool_]) -> None:
        self.s, self.q, self.stops, self.ds = s, q, stops, np.diff(s)
        self.dq = np.diff(q, axis=0) / self.ds[:, None]  # q' between the nodes
        ddq = 2 * np.diff(self.dq, axis=0) / (self.ds[:-1] + self.ds[1:])[:, None]
        self.ddq = np.pad(ddq, ((1, 1), (0, 0))) * ~stops[:, None]  # q'' at the nodes

    @property
    def middle_ddq(self) -> Array:
        """q'' between the nodes."""
        return (self.ddq[:-1] + self.ddq[1:]) / 2

    def at(self, s: Array) -> Array:
        """Return the states (K, n) at `s` (K,)."""
        k = np.clip(self.s.searchsorted(s, "right") - 1, 0, len(self.ds) - 1)
        ds, share = self.ds[k, None], ((s - self.s[k]) / self.ds[k])[:, None]
        first = np.where(self.stops[k, None], self.ddq[k + 1], self.ddq[k])
        last = np.where(self.stops[k + 1, None], self.ddq[k], self.ddq[k + 1])
        sag = ds**2 / 2 * share * (1 - share) * ((1 - share) * first + share * last)
        return np.asarray(self.q[k] + share * ds * self.dq[k] - sag)

    def refined(self, counts: IntArray) -> "GeometricPath":
        """Return the path with each interval cut into its count of parts."""
        s, stops = subdivided(self.s, counts), np.zeros(counts.sum() + 1, bool)
        stops[np.r_[0, np.cumsum(counts)]] = self.stops
        finer = GeometricPath(s, self.at(s), stops)
        finer.ddq = along(self.s, self.ddq, s)
        return finer

    def part(self, first: int, last: int) -> "GeometricPath":
        """Return the same curve from one node to another."""
        part, nodes, between = copy.copy(self), slice(first, last + 1), slice(first, last)
        part.s, part.q, part.stops, part.ddq = self.s[nodes], self.q[nodes], self.stops[nodes], self.ddq[nodes]
        part.ds, part.dq = self.ds[between], self.dq[between]
        return part


class SectionLimits(NamedTuple):
    """Limits that hold from the node at `s` on, up to where the next ones begin."""

    s: float
    limits: TimingLimits


def _sections(s: Array, sections: Sequence[SectionLimits]) -> Iterator[tuple[int, int, TimingLimits]]:
    """Yield the first and the last index of each section in rising `s`, and its limits."""
    cuts = [0, *s.searchsorted([each.s for each in sections[1:]]), len(s) - 1]
    return zip(cuts, cuts[1:], (each.limits for each in sections), strict=False)


class PathBounds(NamedTuple):
    """The limits as they bear on one path: s' <= speed at each node, and -down <= a s'' + b s'^2 <= up between nodes.

    There is a column of `a`, `b` and `room` for each thing that is limited.
    """

    speed: Array  # (S,)
    a: Array  # (S - 1, m)
    b: Array
    room: Array  # (2, S - 1, m): up and down


def _lower_of_neighbours(inverse_speeds: Array) -> Array:
    """Return the speed at each node, given one over the speed in each interval."""
    return np.asarray(1 / np.maximum(np.maximum(np.r_[inverse_speeds, 0.0], np.r_[0.0, inverse_speeds]), 1e-3))


def _sampled_bounds(path: GeometricPath, limits: TimingLimits) -> Iterator[PathBounds]:
    """Yield the bounds of the efforts and of each frame, from the middle of each interval."""
    states, anywhere = ((path.q[:-1] + path.q[1:]) / 2, path.dq, path.middle_ddq), np.full(len(path.s), np.inf)
    if (dynamics := limits.dynamics) is not None:  # a torque is a s'' + b s'^2 + holding
        holding, limited = dynamics.torques(states[0]), np.isfinite(dynamics.limits)
        a, b = dynamics.torques(states[0], 0.0, path.dq) - holding, dynamics.torques(*states) - holding
        room = TUNING.joint_share * np.array([effort_room(dynamics, holding), effort_room(dynamics, -holding)])
        yield PathBounds(anywhere, a[:, limited], b[:, limited], room[:, :, limited])
    for each in limits.frames:
        most = CartesianLimits(*(TUNING.joint_share * np.array(each.limits)))
        _, tangent, spin, bend = frame_rates(limits.world, each.frame, each.relative_to, states)
        lengths = np.linalg.norm(tangent, axis=1)
        applies = each.applies(relative_states(limits.world, each.frame, each.relative_to, path.q).position)
        slowness = np.maximum(lengths / most.speed, np.linalg.norm(spin, axis=1) / most.spin)
        # The acceleration lies in the plane of the tangent and the bend, where a polygon stands for its circle.
        along = (bend * tangent).sum(axis=1) / np.maximum(lengths, 1e-12)
        across = np.sqrt(np.maximum(np.square(bend).sum(axis=1) - along**2, 0.0))
        turns = np.linspace(0, np.pi, TUNING.polygon_sides // 2 * (most.acceleration < np.inf), endpoint=False)
        b = np.outer(along, np.cos(turns)) + np.outer(across, np.sin(turns))
        room = np.full((2, *b.shape), most.acceleration * np.cos(np.pi / TUNING.polygon_sides))
        speed = _lower_of_neighbours(slowness * (applies[:-1] & applies[1:]))
        yield PathBounds(speed, np.outer(lengths, np.cos(turns)), b, room)


def _section_bounds(path: GeometricPath, max_speed: Array, limits: TimingLimits, ramp: float) -> PathBounds:
    """Turn the limits into bounds on s' and s''. Under a low jerk limit, a ramp may end short of full acceleration."""
    joints, share = limits.joints, TUNING.joint_share
    acceleration = share * np.minimum(joints.acceleration, joints.jerk * ramp if ramp else np.inf)
    by_velocity = _lower_of_neighbours((np.abs(path.dq) / (share * joints.velocity)).max(axis=1))
    curvature = np.sqrt((np.abs(path.ddq) / (TUNING.curvature_share * acceleration)).max(axis=1))
    speed = np.minimum(np.minimum(by_velocity, 1 / np.maximum(curvature, 1e-3)), max_speed)
    parts = [PathBounds(speed, path.dq, path.middle_ddq, np.tile(acceleration, (2, len(path.ds), 1)))]
    for part in _sampled_bounds(path, limits):
        taken = np.maximum(part.b / part.room[0], -part.b / part.room[1]).max(axis=1, initial=0.0)
        speed = np.minimum(np.minimum(speed, part.speed), _lower_of_neighbours(np.sqrt(taken / TUNING.curvature_share)))
        parts.append(part)
    return PathBounds(speed, *(np.concatenate([part[k] for part in parts], axis=-1) for k in (1, 2, 3)))


def _path_bounds(path: GeometricPath, max_speed: Array, sections: Sequence[SectionLimits], ramp: float) -> PathBounds:
    """Join the bounds of all sections. One that has fewer columns gets some that bound nothing."""
    speed, parts = max_speed.copy(), []
    for first, last, limits in _sections(path.s, sections):
        parts.append(_section_bounds(path.part(first, last), speed[first : last + 1], limits, ramp))
        speed[first : last + 1] = parts[-1].speed
    shape, first = (len(path.ds), max(part.a.shape[1] for part in parts)), 0
    bounds = PathBounds(speed, np.zeros(shape), np.zeros(shape), np.full((2, *shape), np.inf))
    for part in parts:
        rows, columns = slice(first, first := first + len(part.a)), slice(part.a.shape[1])
        bounds.a[rows, columns], bounds.b[rows, columns], bounds.room[:, rows, columns] = part[1:]
    return bounds


def _speed_for_jerk(path: GeometricPath, jerk: Array) -> Array:
    """Return the constant speed at each node at which the change of the curvature keeps the jerk limits."""
    changes = np.abs(np.diff(path.ddq, axis=0)) / path.ds[:, None] * ~(path.stops[:-1] | path.stops[1:])[:, None]
    return _lower_of_neighbours(np.cbrt((changes / (TUNING.curvature_share * jerk)).max(axis=1)))


class VelocityProfile(NamedTuple):
    """The speed s' at each node, and when the node is reached and left. Between two nodes s'' is constant."""

    path: GeometricPath
    speeds: Array
    arrivals: Array
    departures: Array

    def s_at(self, times: Array) -> Array:
        """Return how far along the path it is at `times`. Outside its span the ends hold."""
        k = np.clip(self.departures.searchsorted(times, "right") - 1, 0, len(self.speeds) - 2)
        span = self.arrivals[k + 1] - self.departures[k]
        t = np.clip(times - self.departures[k], 0, span)
        return np.asarray(
            self.path.s[k] + t * (self.speeds[k] + (self.speeds[k + 1] - self.speeds[k]) * t / (2 * span))
        )

    def away_from_stops(self, seconds: float) -> Array:
        """Return one for each node that is more than `seconds` from any stop, and zero for the others."""
        return _lowest_near(np.where(self.path.stops, 0.0, 1.0), self.arrivals, seconds)


def _time_optimal(path: GeometricPath, bounds: PathBounds, dwell: float) -> VelocityProfile:
    """Return the quickest profile within the bounds. It waits for `dwell` seconds at each inner stop.

    The squared speed rises and falls by a bounded amount over each interval, so both directions are running minima.
    That amount depends on the speed itself, which each pass takes from the one before.
    """
    ceiling, squares = np.where(path.stops, 0.0, bounds.speed**2), np.zeros(len(path.s))
    a, b = np.abs(bounds.a) + 1e-6, bounds.b * np.where(bounds.a < 0, -1.0, 1.0)
    faster, slower = np.where(bounds.a < 0, bounds.room[::-1], bounds.room)
    reserve = 1 - TUNING.curvature_share
    for count in range(TUNING.passes):
        taken = b * ((squares[:-1] + squares[1:]) / 2)[:, None]
        rise, fall = (
            np.r_[0.0, np.cumsum(2 * path.ds * (left / a).min(axis=1))]
            for left in (np.maximum(faster - taken, reserve * faster), np.maximum(slower + taken, reserve * slower))
        )
        forward = np.minimum.accumulate(ceiling - rise) + rise
        backward = np.minimum.accumulate((ceiling + fall)[::-1])[::-1] - fall
        new = np.clip(np.minimum(forward, backward), 0, ceiling)
        squares = (squares + new) / 2 if 0 < count < TUNING.passes - 1 else new
    speeds = np.sqrt(squares)
    waits = np.r_[0.0, dwell * path.stops[1:-1], 0.0]
    arrivals = np.r_[0.0, np.cumsum(2 * path.ds / np.maximum(speeds[:-1] + speeds[1:], 1e-9) + waits[:-1])]
    return VelocityProfile(path, speeds, arrivals, arrivals + waits)


def _lowest_near(values: Array, times: Array, seconds: float) -> Array:
    """Return the least of `values` within `seconds` of each of the rising `times`."""
    windows = np.column_stack([times.searchsorted(times - seconds), times.searchsorted(times + seconds, "right")])
    return np.minimum.reduceat(np.r_[values, np.inf], windows.ravel())[::2]


def _speed_between_close_stops(profile: VelocityProfile, ramp: float) -> Array:
    """Return, between stops that are under three ramps apart, the highest speed that can stay constant for `ramp`."""
    stops = np.flatnonzero(profile.path.stops)
    lengths, seconds = np.diff(profile.path.s[stops]), profile.arrivals[stops[1:]] - profile.departures[stops[:-1]]
    peaks = np.maximum(np.maximum.reduceat(profile.speeds, stops[:-1]), 1e-9)
    inertia = np.maximum(seconds - lengths / peaks, 0.0) / peaks  # one over the acceleration
    level = 2 * lengths / (ramp + np.sqrt(ramp**2 + 4 * inertia * lengths) + 1e-12)
    return np.r_[np.repeat(np.where(seconds < 3 * ramp, level, np.inf), np.diff(stops)), np.inf]


def _with_plateaus(path: GeometricPath, bounds: PathBounds, ramp: float, dwell: float) -> VelocityProfile:
    """Return the quickest profile that is flat for `ramp` at each dip and peak, so that its mean keeps the bounds."""
    profile = _time_optimal(path, bounds, dwell)
    times = profile.arrivals
    dips = _lowest_near(np.where(path.stops, np.inf, bounds.speed), times, ramp / 2)
    peaks = -_lowest_near(-_lowest_near(profile.speeds, times, ramp / 2), times, ramp / 2)
    near_stops = _speed_between_close_stops(profile, ramp) if ramp > TUNING.short_ramp else np.inf
    speed = np.minimum(dips, np.where(profile.away_from_stops(ramp), peaks, near_stops))
    return _time_optimal(path, bounds._replace(speed=speed), dwell)


def _longest_ramp(sections: Sequence[SectionLimits]) -> float:
    """Return the seconds in which every joint can reach its full acceleration."""
    return max(float((limits.joints.acceleration / limits.joints.jerk).max()) for _, limits in sections)


def _best_ramp(path: GeometricPath, max_speed: Array, limits: Sequence[SectionLimits]) -> float:
    """Return the ramp of the quickest motion. Under a low jerk limit, full acceleration is not worth waiting for."""

    def duration(ramp: float) -> float:
        return float(_with_plateaus(path, _path_bounds(path, max_speed, limits, ramp), ramp, ramp).arrivals[-1] + ramp)

    ramp = _longest_ramp(limits)
    least = duration(ramp) if ramp > TUNING.short_ramp else 0.0
    while ramp > TUNING.short_ramp and (seconds := duration(TUNING.ramp_factor * ramp)) < least:
        ramp, least = TUNING.ramp_factor * ramp, seconds
    return ramp


class Discretization(NamedTuple):
    """How finely the spline follows the path. It cuts inside curves, and more so the longer its steps are."""

    coordinates: Callable[[Array], Array]  # of states (K, n), in which the distance from the path is measured
    tolerance: float  # for that distance
    steps: int = 0  # or zero to choose as many as the tolerance needs,
    refinement: float = 1.0  # times this,
    max_steps: int = sizes.STEPS  # up to these
    dt: float = TUNING.dt  # seconds of a step, where the tolerance allows that and the motion is not long

    def error(self, path: GeometricPath, s: Array) -> float:
        """Return how far from the path the knots of a spline are whose control points lie on it, at `s`."""
        made, meant = self.coordinates(at_knots(path.at(s))), self.coordinates(path.at(at_knots(s)))
        return float(np.linalg.norm(made - meant, axis=1).max())


class TimedPath(NamedTuple):
    """A spline from rest to rest. It may pass a limit by a little, which `rescale.shortest_dt` then removes."""

    spline: Spline
    s: Array  # of all its control points, the three at the start included
    seconds: float  # about what it takes once it keeps the limits


def _smoothed(profile: VelocityProfile, ramp: float, dt: float, wanted: Discretization) -> tuple[Array, Array, float]:
    """Return s at all control points, averaged over `ramp`; their times; and their spacing, which is about `dt`."""
    total = profile.arrivals[-1] + ramp
    steps = wanted.steps or min(max(math.ceil(total / dt) + 2, 4 * FEWEST_STEPS), wanted.max_steps)
    times = np.arange(-2, steps + 1) * total / (steps - 2) - ramp / 2
    count = int(TUNING.taps * steps * ramp / total) + 1
    taps = (np.arange(count) + 0.5) / count - 0.5
    return profile.s_at(times[:, None] + ramp * taps).mean(axis=1), times, total / (steps - 2)


def _limit_ratios(points: Array, dt: float, limits: TimingLimits) -> Array:
    """Return, around each control point, by what factor the limits ask for more time."""
    ratios, joints = np.zeros(len(points)), limits.joints
    for order, limit in enumerate((joints.velocity, joints.acceleration, joints.jerk), 1):
        shares = (np.abs(np.diff(points, order, axis=0)) / limit).max(axis=1) ** (1 / order) / dt
        ratios = np.maximum(ratios, np.pad(shares, (order // 2, order - order // 2)))
    if limits.need_samples:
        states = at_knots(points), (points[2:] - points[:-2]) / (2 * dt), np.diff(points, 2, axis=0) / dt**2
        ratios[1:-1] = np.max([ratios[1:-1], *limits.sampled_ratios(states).values()], axis=0)
    return ratios


def _parameterize(
    path: GeometricPath,
    max_speed: Array,
    limits: Sequence[SectionLimits],
    wanted: Discretization,
    check: Callable[[], object],
) -> TimedPath:
    ramp, rest = _best_ramp(path, max_speed, limits), np.zeros(path.q.shape[1])
    profile = _time_optimal(path, _path_bounds(path, max_speed, limits, ramp), ramp)
    dt = longest_dt = max(wanted.dt, profile.arrivals[-1] / TUNING.usual_steps)
    spans = profile.arrivals[1:] - profile.departures[:-1]
    grid = path.refined((spans / max(ramp / 4, dt / 2)).astype(np.int64) + 1)
    bounds, best = _path_bounds(grid, 1 / np.interp(grid.s, path.s, 1 / max_speed), limits, ramp), None
    for count in range(TUNING.rounds):
        check()
        profile = _with_plateaus(grid, bounds, ramp, ramp + dt)
        for _ in range(2 if count < TUNING.step_rounds else 0):  # the error grows with the square of the step
            s, _, step = _smoothed(profile, ramp, dt, wanted)
            growth = math.sqrt(TUNING.tolerance_share * wanted.tolerance / max(wanted.error(path, s), 1e-12))
            dt = max(min(step * growth, longest_dt) / wanted.refinement, profile.arrivals[-1] / wanted.max_steps)
        s, times, step = _smoothed(profile, ramp, dt, wanted)
        points, ratios = path.at(s), np.zeros(len(s))
        for first, last, own in _sections(s, limits):
            near = slice(max(first - 2, 0), last + 2)  # the control points that shape its steps
            ratios[near] = np.maximum(ratios[near], _limit_ratios(points[near], step, own))
        seconds = len(points) * step * max(ratios.max(), 1.0)
        if best is None or seconds < best.seconds:
            best = TimedPath(Spline(Start(path.q[0], rest, rest), points[3:], step), s, seconds)
        if ratios.max() <= TUNING.close_enough:
            break
        # Around each control point that passes a limit, lower the bounds: by a little more in each round.
        factors = np.where(ratios > 1, (0.99 - 0.003 * count) / np.maximum(ratios, 1), 1.0)
        cruising = np.interp(times, profile.arrivals, profile.away_from_stops(ramp)) == 1
        slower = np.where((factors < 1) & cruising, factors * np.gradient(s) / step, np.inf)
        nearest = np.minimum(times.searchsorted(profile.arrivals - step / 2), len(times) - 1)
        speed = np.maximum(_lowest_near(slower, times, 1.5 * step)[nearest], 0.3 * profile.speeds)
        factors = _lowest_near(factors, times, ramp / 2 + 1.5 * step)[nearest]
        room = bounds.room * np.minimum(factors[:-1], factors[1:])[:, None] ** 3
        bounds = bounds._replace(speed=np.minimum(bounds.speed, speed), room=room)
    assert best is not None
    return best


def time_parameterize(
    path: GeometricPath,
    max_speed: Array,
    limits: TimingLimits | list[SectionLimits],
    wanted: Discretization,
    check: Callable[[], object],
) -> TimedPath:
    """Return a nearly time-optimal spline along a path, within the limits and with s' <= `max_speed` (S,).

    Under a low jerk limit it is also timed with the curves slowed beforehand, which suits corners but not a noisy path.
    `check` is called often, and may raise to cancel.
    """
    caps, sections = [max_speed], limits if isinstance(limits, list) else [SectionLimits(path.s[0], limits)]
    if _longest_ramp(sections) > TUNING.short_ramp:
        jerk = np.min([each.limits.joints.jerk for each in sections], axis=0)
        caps.append(np.minimum(max_speed, _speed_for_jerk(path, jerk)))
    return min((_parameterize(path, each, sections, wanted, check) for each in caps), key=lambda timed: timed.seconds)
