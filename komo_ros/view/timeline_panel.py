"""A timeline in viser's widgets: its buttons, its slider and its plots."""

import html
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.view.curves import REQUIRED, TO_ITSELF, TO_SCENE, Chart
from komo_ros.view.timeline import FAILS, SIGNS, Timeline

_SPEEDS = {"0.1 ×": 0.1, "0.25 ×": 0.25, "0.5 ×": 0.5, "1 ×": 1.0, "2 ×": 2.0, "5 ×": 5.0}  # noqa: RUF001
_PALETTE = (
    "#1f77b4",
    "#ff7f0e",
    "#2ca02c",
    "#d62728",
    "#9467bd",
    "#8c564b",
    "#e377c2",
    "#17becf",
    "#bcbd22",
    "#7f7f7f",
)
_CLEARANCE_COLORS = {TO_SCENE: "#e8590c", TO_ITSELF: "#868e96", REQUIRED: "#c92a2a"}
_PLOT_HEIGHT = 84  # pixels
_AXIS = {"font": "10px sans-serif", "gap": 1, "ticks": {"size": 3}}
_OVER_THE_TOP = 1.05


def paragraph(lines: Iterable[str], name: str = "", style: str = "") -> str:
    """Return HTML that shows some lines as the text that they are."""
    text = "<br>".join(map(html.escape, lines))
    return f'<p class="text" id="{name}" style="{style}">{text}</p>' if text else ""


def _legend(colors: dict[str, str]) -> str:
    keys = (f'<span><b style="color: {color}">━</b>&nbsp;{html.escape(name)}</span>' for name, color in colors.items())
    return f'<p class="text legend">{" ".join(keys)}</p>'


def _with_cursor(chart: Chart, time: float) -> tuple[Array, ...]:
    """Return a plot's columns. The last is the cursor, an upright line through two more points."""
    at, upright = [chart.times.searchsorted(time)] * 2, [0.0, _OVER_THE_TOP * chart.top]
    curves = (np.insert(values, at, np.interp(time, chart.times, values)) for _, values in chart.curves)
    times = np.insert(chart.times, at, time)
    times[-1] += 1e-9 * time  # viser draws no time axis after a resize during play, until the range changes
    return times, *curves, np.insert(np.full(len(chart.times), np.nan), at, upright)


class TimelinePanel:
    """Keeps the widgets in `container` true to a timeline. viser's threads only tell that timeline."""

    def __init__(self, gui: Any, container: Any) -> None:
        self._gui, self._container = gui, container
        self._timeline: Timeline | None = None
        self._charts: list[Chart] = []
        self._widgets: list[Any] = []  # that belong to one timeline, and the same of one list of charts
        self._chart_widgets: list[Any] = []
        self._plots: list[Any] = []
        self._slider: Any = None
        self._cursor, self._was_playing = math.nan, False
        with container:
            self._play = gui.add_button("Pause", visible=False)
            self._tightest = gui.add_button("Tightest place", visible=False, hint="Click again for the next tightest.")
            self._speed = gui.add_dropdown("Speed", tuple(_SPEEDS), initial_value=[*_SPEEDS][3], visible=False)
        self._play.on_click(lambda _: self._timeline and self._timeline.toggle())
        self._tightest.on_click(lambda _: self._timeline and self._timeline.to_tight_place())

    @property
    def speed(self) -> float:
        """The share of the true speed at which the visitor wants motions played."""
        return _SPEEDS[self._speed.value]

    def _add_slider(self, timeline: Timeline) -> None:
        async def scrubbed(event: Any) -> None:
            """As a coroutine, it is called in the order of the events."""
            if event.client is not None:
                timeline.seek(event.target.value)

        per_second = 1000 if timeline.duration < 10 else 100
        end, marks = math.ceil(timeline.duration * per_second) / per_second, timeline.marks()
        self._slider = self._gui.add_slider("Time", 0.0, end, 1 / per_second, 0.0, marks=tuple(marks) or None)
        self._slider.on_update(scrubbed)
        meanings = {sign: kind.__name__.lower() for kind, sign in SIGNS.items()} | {FAILS: "failure"}
        used = [f"{sign} {meaning}" for sign, meaning in meanings.items() if any(sign in mark for _, mark in marks)]
        key = paragraph([" · ".join(["numbers: steps", *used])] if marks else [], style="color: gray; font-size: 0.7em")
        self._widgets = [self._slider, self._gui.add_html(key), self._gui.add_html("")]

    def _add_plots(self, timeline: Timeline, charts: list[Chart]) -> None:
        names = dict.fromkeys(name for each in timeline.displayed.segments for name in each.trajectory.joint_names)
        joints = {name: _PALETTE[number % len(_PALETTE)] for number, name in enumerate(names)}
        for chart in charts:
            is_clearance = chart is charts[0] and timeline.clearance is not None
            colors = {name: _CLEARANCE_COLORS[name] for name, _ in chart.curves} if is_clearance else joints
            lines = [{"stroke": colors[name], "dash": (4, 3) if name == REQUIRED else ()} for name, _ in chart.curves]
            lines.append({"stroke": "black"})  # the cursor
            caption = f'<p class="text caption"><b>{chart.title}</b> {html.escape(chart.summary)}</p>'
            self._chart_widgets.append(self._gui.add_html(caption))
            plot = self._gui.add_uplot(
                _with_cursor(chart, timeline.time),
                ({}, *({"width": 1.25, "points": {"show": False}, **line} for line in lines)),
                scales={
                    "x": {"time": False},
                    "y": {"range": (0.0, _OVER_THE_TOP * chart.top)},
                },
                axes=(
                    {**_AXIS, "size": 17},
                    {**_AXIS, "size": 28, "space": 14, "incrs": (chart.top / 4, chart.top / 2)},
                ),
                legend={"show": False},
                cursor={"points": {"show": False}, "y": False},
                height=_PLOT_HEIGHT,
                padding=(4, 8, 0, 0),
            )
            self._plots.append(plot)
            if is_clearance or chart is charts[-1]:
                self._chart_widgets.append(self._gui.add_html(_legend(colors)))

    def show(self, timeline: Timeline | None) -> None:
        """Bring the widgets up to date, or hide them if there is no timeline."""
        charts, is_new = timeline.charts if timeline else self._charts[:0], timeline is not self._timeline
        if is_new or (timeline and charts is not self._charts):
            for widget in (*self._plots, *self._chart_widgets, *self._widgets * is_new):
                widget.remove()
            self._timeline, self._charts, self._plots, self._chart_widgets = timeline, charts, [], []
            self._widgets *= not is_new
            self._play.visible = self._tightest.visible = self._speed.visible = timeline is not None
            if timeline:
                with self._container:
                    if is_new:
                        self._add_slider(timeline)
                    self._add_plots(timeline, charts)
        if timeline is None:
            return
        if self._was_playing and not timeline.is_playing:
            # A value that was on its way may have overwritten the visitor's. viser sends only one that differs.
            self._slider.value = math.nextafter(timeline.time, math.inf)
        self._was_playing = timeline.is_playing
        self._play.label = "Pause" if timeline.is_playing else "Play"
        self._tightest.disabled = not (timeline.clearance and timeline.clearance.tight_places)
        (clock, *rest), now = timeline.words(), timeline.time
        self._widgets[-1].content = paragraph([" · ".join([clock, *rest[:1]]), *rest[1:]], "now", "min-height: 4.1em")
        if now != self._cursor:
            self._cursor, self._slider.value = now, now
            for plot, chart in zip(self._plots, self._charts, strict=True):
                plot.data = _with_cursor(chart, now)
