"""The path in joint space of motions in a row, with the corner at each goal between them rounded.

Where two motions meet at rest, the path's direction jumps by a *bend*. Adding that bend, times a polynomial of the
distance from the corner, cancels the jump and changes nothing outside a *window*. With a blend radius the polynomial
cuts the corner, as a moving average does. With none it is zero at the corner, so that the goal is passed exactly.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # which imports its slow parts only when they are used
from numpy.typing import NDArray

from komo_ros.common.arrays import Array
from komo_ros.planning.cartesian.plan import covered_lengths
from komo_ros.planning.goals.pose_goal import ResolvedPoseGoal
from komo_ros.planning.goals.pose_ik import tight_tolerances
from komo_ros.planning.sequences.runs import RestingMotion
from komo_ros.planning.tuning import ROUNDING
from komo_ros.tasks.frame_maps import LEVER, Segment, ToolPose, relative_states
from komo_ros.timing.topp import GeometricPath
from komo_ros.trajectory.cartesian_path import subdivided
from komo_ros.trajectory.trajectory import start_of
from komo_ros.validation.blends import BlendSphere

Measure = Callable[[Array], Array]  # the lengths (K - 1,) between states (K, n)
Offset = Callable[[Array, float], Array]  # from the path (K, n), at distances (K,) from a corner, in a window


def _spaced(s: Array, kept: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which of rising `s` to take, so that they are not noisily close. Those `kept` include both ends."""
    marks = s[kept]
    after = marks.searchsorted(s).clip(1, len(marks) - 1)
    is_clear = np.minimum(s - marks[after - 1], marks[after] - s) > ROUNDING.shortest
    return np.asarray(kept | (is_clear & np.r_[True, np.diff(np.floor(s / ROUNDING.shortest)) > 0]))


def _stop_times(motion: RestingMotion) -> Array:
    """Return when a motion is at its two ends, and at the sharp corners of its Cartesian path."""
    times, speeds = motion.trajectory.times, np.linalg.norm(motion.trajectory.velocities, axis=1)
    dips = np.flatnonzero((speeds[1:-1] <= speeds[:-2]) & (speeds[1:-1] < speeds[2:])) + 1
    count = len(motion.path.cartesian_path.stops) - 2 if motion.path else 0
    return np.asarray(times[[0, *dips[speeds[dips].argsort()[:count]], -1]])


class _Side(NamedTuple):
    """One end of a motion's path."""

    motion: RestingMotion
    at: Callable[[Array], Array]  # the states (K, n) at distances (K,) from that end
    outward: Array  # their derivative there
    room: float  # the widest window


class _MotionPath:
    """The states that a valid motion runs through, as a function of the length `s` covered."""

    def __init__(self, motion: RestingMotion, measure: Measure) -> None:
        knots = motion.trajectory.times
        times = subdivided(knots, np.full(len(knots) - 1, ROUNDING.samples))
        states, is_stop = motion.trajectory.sample(times), np.isin(times, _stop_times(motion))
        s = np.r_[0.0, np.cumsum(measure(states) + 1e-12)]
        taken = _spaced(s, is_stop)
        self.s, self.stops, self.curve = s[taken], s[is_stop], scipy.interpolate.CubicSpline(s[taken], states[taken])
        length, legs = s[-1], ROUNDING.leg_share * np.diff(self.stops)
        self.start = _Side(motion, self.curve, self.curve(0.0, 1), legs[0])
        self.end = _Side(motion, lambda distances: self.curve(length - distances), -self.curve(length, 1), legs[-1])

    def rounded(self, first: "_Window", last: "_Window") -> tuple[Array, Array, NDArray[np.bool_]]:
        """Return s, the states, and which of those are stops, with the offsets of a window at each end."""
        length, inner = self.s[-1], self.stops[1:-1]
        plain = self.s[(self.s > first.width) & (self.s < length - last.width)]
        s = np.unique(np.r_[plain, inner, _distances(first.width), length - _distances(last.width)])
        s = s[_spaced(s, np.isin(s, self.stops))]
        states = self.curve(s)
        for (offset, width), distances in ((first, s), (last, length - s)):
            states += offset(np.minimum(distances, width), width) if offset else 0.0
        return s, states, np.isin(s, inner)


class _Window(NamedTuple):
    offset: Offset | None = None
    width: float = 0.0


def _distances(width: float) -> Array:
    return np.linspace(0, width, ROUNDING.window_nodes + 1)


def _cutting(bend: Array, distances: Array, width: float) -> Array:
    return np.outer((width - distances) ** 3 / (6 * width**2), bend)


def _passing(bend: Array, distances: Array, width: float) -> Array:
    return np.outer(-distances * (1 - distances / width) ** 3, bend)


def _widest(width: float, fits: Callable[[float], bool]) -> float:
    while width > ROUNDING.shortest and not fits(width):
        width *= ROUNDING.shrink
    return width


def _within_radius(sides: Sequence[_Side], spheres: Sequence[BlendSphere], share: float) -> list[_Window]:
    """Return the widest window in which both the path and its rounding are inside the spheres."""
    offset = partial(_cutting, sides[0].outward + sides[1].outward)

    def fits(width: float) -> bool:
        distances = _distances(width)
        for side, sphere in zip(sides, spheres, strict=True):
            states = np.vstack([plain := side.at(distances), plain + offset(distances, width)])
            if sphere.distances(side.motion.context.world, states).max() > ROUNDING.radius_share * sphere.radius:
                return False
        return True

    return [_Window(offset, share * _widest(min(side.room for side in sides), fits))] * 2


def _guided_tool(motion: RestingMotion, at_end: bool) -> ToolPose | None:
    """Return the tool whose way is prescribed at one end of a motion, if there is one."""
    if motion.path:
        return motion.path.tool
    if isinstance(goal := motion.problem.goal, ResolvedPoseGoal):
        is_line = any(isinstance(task.map, Segment) for task in goal.path_tasks)
        if is_line or (goal.approach if at_end else goal.depart):
            return ToolPose(goal.choices.frame, 0 if is_line else 7, goal.choices.base)
    return None


def _keeps_path(side: _Side, tool: ToolPose, offset: Offset, width: float) -> bool:
    """Return whether a window moves a tool mostly along its path, and aside only within a share of the tolerances."""
    context, distances = side.motion.context, _distances(width)
    values = tool.values(context.world, plain := side.at(distances))
    moves, tangents = tool.values(context.world, plain + offset(distances, width)) - values, np.gradient(values, axis=0)
    moves -= tangents * ((moves * tangents).sum(axis=1) / (np.square(tangents).sum(axis=1) + 1e-30))[:, None]
    metres, radians = ROUNDING.tolerance_share * np.array(tight_tolerances(context))
    shift, turn = (np.linalg.norm(part, axis=1).max() for part in np.hsplit(moves, [3]))
    return bool(shift <= metres and turn <= LEVER * radians)


def _through_goal(sides: Sequence[_Side], share: float) -> list[_Window]:
    """Return a window for each side. If only one has a prescribed path, the other does all the turning."""
    tools, windows = [_guided_tool(side.motion, not k) for k, side in enumerate(sides)], []
    for side, tool, other in zip(sides, tools, tools[::-1], strict=True):
        part = 0.5 if (tool is None) == (other is None) else float(tool is None)
        offset = partial(_passing, part * (sides[0].outward + sides[1].outward))
        width = min(side.room, ROUNDING.free_window if tool is None else ROUNDING.bound_window)
        width = width if tool is None else _widest(width, partial(_keeps_path, side, tool, offset))
        windows.append(_Window(offset, share * width))
    return windows


class RoundedPath:
    """The path of motions in a row. `spheres` has, for each goal between them, those of its two motions or none."""

    def __init__(self, motions: Sequence[RestingMotion], spheres: Sequence[Sequence[BlendSphere]]) -> None:
        tools = [(each.path.tool.frame, each.path.tool.relative_to) for each in motions if each.path]
        self._frame, self._base = [*tools, *(sphere[:2] for pair in spheres for sphere in pair)][0]
        self._world, self._spheres = motions[0].context.world, spheres
        self._paths = [_MotionPath(motion, self._measure) for motion in motions]

    def _measure(self, states: Array) -> Array:
        return covered_lengths(relative_states(self._world, self._frame, self._base, states).position, states)

    def with_windows(self, shares: Sequence[float]) -> Iterator[tuple[GeometricPath, Array]]:
        """Yield the path with a share of the widest window at each goal, and the goals' `s`, in several measures."""
        windows = [_Window()]
        for (before, after), spheres, share in zip(itertools.pairwise(self._paths), self._spheres, shares, strict=True):
            after.start.motion.context.clock.check()
            if start_of(after.start.motion.trajectory).moving:
                windows += [_Window()] * 2
            else:
                sides = before.end, after.start
                windows += _within_radius(sides, spheres, share) if spheres else _through_goal(sides, share)
        windows.append(_Window())
        parts = [path.rounded(*windows[2 * k : 2 * k + 2]) for k, path in enumerate(self._paths)]
        states = np.vstack([parts[0][1][:1], *(part[1][1:] for part in parts)])
        stops = np.concatenate([[True], *(part[2][1:] for part in parts)])
        stops[-1], plain = True, np.concatenate([np.diff(part[0]) for part in parts])
        lengths, goals = self._measure(states), np.cumsum([len(part[0]) - 1 for part in parts[:-1]])
        for weight in ROUNDING.unrounded_weights:
            s = np.r_[0.0, np.cumsum((lengths**4 + (weight * plain) ** 4) ** 0.25)]
            yield GeometricPath(s, states, stops), s[goals]
