"""What is plotted of a result's motions: the joints against their limits, and the clearance with its tight places.

The number of points, and so of distances, does not grow with the length of a motion.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.ccd import check_continuous
from komo_ros.collision.geometry.bvh_cache import CancelCheck
from komo_ros.common.arrays import Array
from komo_ros.kinematics.kinematics import dynamics_of
from komo_ros.trajectory.trajectory import pieces_of
from komo_ros.validation.requirements import MOST_CLEARANCE
from komo_ros.view.drawing import DisplayedResult, TimedMotion
from komo_ros.view.failure import MeasuredContact, measure_contact
from komo_ros.view.tuning import TUNING

TO_SCENE, TO_ITSELF, REQUIRED = "to the scene", "to itself", "required"
_INSTANT = 1e-6  # seconds before a motion's end, at which it is still the current one
_ZOOM_POINTS = 9


class PlottedCurve(NamedTuple):
    """One value for each time of its chart. It is NaN before and after the part that has any."""

    name: str
    values: Array


class Chart(NamedTuple):
    """Curves over the timeline's seconds, from zero to `top`."""

    title: str
    summary: str
    times: Array
    curves: list[PlottedCurve]
    top: float


def limit_shares(segment: TimedMotion, times: Array, limit: str) -> Array:
    """Return each joint's signed "velocity", "acceleration" or "effort" over its limit, at a motion's own times."""
    trajectory = segment.trajectory
    rates = [trajectory.sample(trajectory.times[0] + times, order) for order in range(3)]
    if limit == "effort":
        dynamics = dynamics_of(segment.world)
        return np.asarray(dynamics.torques(*rates) / dynamics.limits)
    return np.asarray(rates[1 if limit == "velocity" else 2] / getattr(segment.world.limits, limit))


def _own_times(segment: TimedMotion, displayed: DisplayedResult) -> Array:
    seconds = segment.trajectory.duration
    count = max(round(TUNING.plot_points * seconds / displayed.duration), TUNING.fewest_plot_points)
    return np.linspace(0, max(seconds - _INSTANT, 0.0), count)


def _spans(displayed: DisplayedResult) -> list[tuple[float, float]]:
    """Return the part of the timeline that each motion has, with the waits after it. The first starts at zero."""
    return list(itertools.pairwise([0.0, *(each.begins for each in displayed.segments[1:]), displayed.duration]))


def _joint_points(segment: TimedMotion, times: Array, span: tuple[float, float], limit: str) -> tuple[Array, Array]:
    """Return the times and the percentages of one motion, whose ends are held through its span.

    Each is the largest about its time, so that a long motion's short peaks are not lost between them.
    """
    knots = segment.trajectory.times - segment.trajectory.times[0]
    fine = np.union1d(segment.times(TUNING.peak_samples * len(times)), np.r_[knots, times])
    shares = 100 * np.abs(limit_shares(segment, fine, limit))
    peaks = np.maximum.reduceat(shares, fine.searchsorted(np.r_[0.0, (times[1:] + times[:-1]) / 2]))
    own = segment.begins + times
    return np.r_[span[0], own[0], own, own[-1], span[1]], np.vstack([shares[[0, 0]], peaks, shares[[-1, -1]]])


def _joint_chart(displayed: DisplayedResult, title: str, limit: str) -> Chart | None:
    """A joint that rests has no velocity. But a torque is drawn only where the effort limits bind."""
    is_effort, segments = limit == "effort", displayed.segments
    if is_effort and not any(segment.result.effort_shares for segment in segments):
        return None
    parts = [
        _joint_points(segment, _own_times(segment, displayed), span, limit)
        for segment, span in zip(segments, _spans(displayed), strict=True)
    ]
    times, end, curves = np.concatenate([own for own, _ in parts]), 0, list[PlottedCurve]()
    for segment, (own, shares) in zip(segments, parts, strict=True):
        begin, end = end, end + len(own)
        for name, column in zip(segment.trajectory.joint_names, shares.T, strict=True):
            if is_effort and name not in segment.result.effort_shares:
                continue
            curve = next((each for each in curves[::-1] if each.name == name), None)
            if curve is None or np.isnan(curve.values[begin - 1]):
                curves.append(curve := PlottedCurve(name, np.full(len(times), np.nan if is_effort else 0.0)))
            curve.values[begin:end] = column
    if not curves:
        return None
    name, values = max(curves, key=lambda curve: np.nanmax(curve.values))
    return Chart(title, f"peak {np.nanmax(values):.0f} % at '{name}'", times, curves, 100.0)


def joint_charts(displayed: DisplayedResult) -> list[Chart]:
    """Return the velocities, the accelerations and any torques, in percent of the robot's limits."""
    kinds = {"Velocity, %": "velocity", "Acceleration, %": "acceleration", "Torque, %": "effort"}
    return [chart for title, limit in kinds.items() if (chart := _joint_chart(displayed, title, limit))]


class Gap(NamedTuple):
    """The nearest pair at an instant of the timeline. With none within reach, the `distance` is that reach."""

    time: float
    motion: int  # its number among the segments
    distance: float
    pair: tuple[str, str] | None = None


class ClearanceCurve:
    """Distances between the true shapes of the pairs that move, apart for the scene and for the robot itself.

    `tight_places` are the least of their minima, the tightest first. Making one blocks, and `check_cancel` may raise.
    """

    def __init__(self, displayed: DisplayedResult, check_cancel: CancelCheck) -> None:
        self._displayed, self._check_cancel = displayed, check_cancel
        self._worlds = [
            each.world.unculled_for(pieces_of(each.trajectory), TUNING.clearance_reach).with_fresh_data()
            for each in displayed.segments
        ]
        self._gaps: list[tuple[Gap, Gap]] = []  # to the scene and to itself, by time
        for number, segment in enumerate(displayed.segments):
            times = _own_times(segment, displayed)
            self._measure(number, segment.begins + np.union1d(times, self._hardest_to_prove(number).clip(0, times[-1])))
        places = [self._zoomed(side, gap) for side, gap in self._minima()]
        self.tight_places = sorted(places, key=lambda gap: (round(gap.distance, 5), gap.time))
        self._times = np.array([gap.time for gap, _ in self._gaps])

    def _hardest_to_prove(self, number: int) -> Array:
        """Return the time at which the continuous check finds the least clearance, which samples might pass over."""
        trajectory = self._displayed.segments[number].trajectory
        data = self._worlds[number].with_fresh_data().data
        found = check_continuous(data, pieces_of(trajectory), MOST_CLEARANCE, self._check_cancel)
        times = trajectory.times - trajectory.times[0]
        return np.interp([found.where] if found.pair >= 0 else [], np.arange(len(times)), times)

    def _measure(self, number: int, times: Array) -> list[tuple[Gap, Gap]]:
        segment, world, found = self._displayed.segments[number], self._worlds[number], []
        held = {obstacle.name for obstacle in world.scene.obstacles if obstacle.link}
        for some in np.array_split(times, -(-len(times) // TUNING.states_at_once)):
            self._check_cancel()
            near = world.near(segment.state_at(some), TUNING.clearance_reach, 0.0)
            pairs = {index: world.pair_names(index) for index in set(near.pairs.tolist())}
            sides = {index: all(world.is_link(n) or n in held for n in pair) for index, pair in pairs.items()}
            rows = [[Gap(time, number, TUNING.clearance_reach)] * 2 for time in some.tolist()]
            for row, index, distance in zip(*(part.tolist() for part in near[:3]), strict=True):
                if distance < (gap := rows[row][sides[index]]).distance:
                    rows[row][sides[index]] = gap._replace(distance=distance, pair=pairs[index])
            found += [(to_scene, to_itself) for to_scene, to_itself in rows]
        self._gaps = sorted(self._gaps + found, key=lambda both: both[0][:2])
        return found

    def _minima(self) -> list[tuple[int, Gap]]:
        found = [(side, gap) for side in (0, 1) for gap in _dips([both[side] for both in self._gaps])]
        return sorted(found, key=lambda each: each[1].distance)[: TUNING.tight_places]

    def _zoomed(self, side: int, gap: Gap) -> Gap:
        for _ in range(TUNING.zooms):
            times = np.unique([each.time for each, _ in self._gaps if each.motion == gap.motion])
            around = times[np.clip(times.searchsorted(gap.time) + np.array([-1, 1]), 0, len(times) - 1)]
            finer = self._measure(gap.motion, np.linspace(around[0], around[1], _ZOOM_POINTS)[1:-1])
            gap = min([gap, *(both[side] for both in finer)], key=lambda each: each.distance)
        return gap

    def at(self, time: float) -> Gap:
        """Return the nearest pair at the last instant that was measured, up to a time."""
        return min(
            self._gaps[max(int(self._times.searchsorted(time + _INSTANT / 2)) - 1, 0)], key=lambda gap: gap.distance
        )

    def contact(self, gap: Gap) -> MeasuredContact:
        """Return where a pair is nearest."""
        assert gap.pair is not None
        segment = self._displayed.segments[gap.motion]
        return measure_contact(segment.world, segment.state_at(gap.time), gap.pair)

    def chart(self) -> Chart:
        """Return the curves in millimetres. Their least is never below the result's figure, which is a bound."""
        displayed, rows, top = self._displayed, [], TUNING.clearance_reach
        for number, (begins, ends) in enumerate(_spans(displayed)):
            required = displayed.segments[number].result.parameters.required_clearance
            own = [(a.time, a.distance, b.distance, required) for a, b in self._gaps if a.motion == number]
            rows += [(begins, *own[0][1:]), *own, (ends, *own[-1][1:])]
        times, *columns = np.transpose(rows)
        names = (TO_SCENE, TO_ITSELF, REQUIRED) if columns[-1].any() else (TO_SCENE, TO_ITSELF)
        curves = [PlottedCurve(name, 1e3 * column.clip(0)) for name, column in zip(names, columns, strict=False)]
        summary = f"least {millimetres(self.tight_places[0].distance if self.tight_places else top)}"
        if (proven := displayed.result.clearance or 0.0) > 0:
            summary += f", {1e3 * proven:.3g} mm proven"
        return Chart("Clearance, mm", summary, times, curves, 1e3 * top)


def _dips(gaps: Sequence[Gap]) -> Iterator[Gap]:
    """Yield the least gap of each valley. A slope that only leads up from one is no other."""
    least, highest = None, np.inf
    for gap in gaps:
        if least is None:
            highest = max(highest, gap.distance)
            least = gap if gap.pair and gap.distance < highest - TUNING.tight_dip else None
        elif gap.distance < least.distance:
            least = gap
        elif gap.distance > least.distance + TUNING.tight_dip:
            yield least
            least, highest = None, gap.distance
    if least is not None:
        yield least


def millimetres(metres: float) -> str:
    """Return a distance in words."""
    if metres >= TUNING.clearance_reach:
        return f"over {1e3 * TUNING.clearance_reach:g} mm"
    return f"{round(1e3 * metres, 1) + 0.0:.1f} mm"
