"""One figure of a result: its tasks over time, convergence, clearance, and the joints against their limits."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, optional, unknown
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.request import Result, Wait
from komo_ros.view.curves import limit_shares
from komo_ros.view.drawing import DisplayedResult, TimedMotion
from komo_ros.view.tuning import TUNING

_FORMATS = ("png", "pdf", "svg", "jpg")
_SAMPLES = 300
_REACH = 0.15  # metres; more clearance is drawn as this
_MOST_LABELS = 12


def require_format(path: Path) -> None:
    """Refuse a file that cannot be drawn."""
    optional("matplotlib", "plot")
    if (kind := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise InvalidInput(f"{path}: {unknown('picture format', kind, _FORMATS)}")


def pace_words(result: Result) -> list[str]:
    """Return a clause on the limit that sets the pace, and one on the peak efforts, if there are such."""
    limit, shares = result.limited_by, result.effort_shares
    clauses = [f"the pace is set by the {limit[0]} limit of '{limit[1]}'"] if limit else []
    peaks = ", ".join(f"'{name}' {share:.0%}" for name, share in shares.items())
    return [*clauses, f"peak efforts: {peaks}"] if shares else clauses


def verbatim(text: Any) -> None:
    """Have a text drawn as it is, and not as TeX. What cannot be printed is shown by its escape sequence."""
    shown = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text.get_text())
    text.set(text=shown, parse_math=False, usetex=False)


def _label(name: str) -> str:
    return f" {name}" if name.startswith("_") else name  # a legend would leave that out


def _curve(axes: Any, name: str, x: Array, y: Array, style: str = "-", color: str | None = None) -> None:
    """Draw one segment's piece of a named curve, in the colour of the earlier pieces."""
    label = _label(name)
    earlier = next((line for line in axes.lines if line.get_label() == label), None)
    axes.plot(x, y, style, **({"label": label, "color": color} if earlier is None else {"color": earlier.get_color()}))


def _tasks(costs: Any, violations: Any, result: Result, begins: float) -> None:
    trajectory = result.trajectory
    for task in result.report.tasks:
        steps = np.arange(1.0, len(task.step_costs) + 1)
        times = steps if trajectory is None else begins + steps * trajectory.duration / len(steps)
        if task.mode.name == "COST":
            _curve(costs, task.name, times, np.where(task.step_costs > 0, task.step_costs, np.nan), ".-")
        else:
            _curve(violations, task.name, times, task.step_violations, ".-")
    unit = "step" if trajectory is None else "s"
    costs.set(title="Cost by task", xlabel=unit, yscale="log")
    violations.set(title="Violation by task", xlabel=unit)


def _convergence(axes: Any, trace: list[Iteration]) -> None:
    for name in ("cost", "violation"):
        axes.plot(np.arange(1, len(trace) + 1), [getattr(step, name) or np.nan for step in trace], ".-", label=name)
    axes.set(title="Convergence", xlabel="iteration", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _clearance(axes: Any, segment: TimedMotion) -> None:
    times, least = segment.begins + segment.times(_SAMPLES), np.full(_SAMPLES, _REACH)
    near = segment.world.near(segment.states(_SAMPLES), _REACH, 1e-3)
    np.minimum.at(least, near.sweeps, near.distances)
    _curve(axes, "nearest pair", times, 1e3 * least)
    _curve(axes, "guaranteed", times[[0, -1]], np.full(2, 1e3 * (segment.result.clearance or 0)), "--")
    axes.set(title="Clearance", xlabel="s", ylabel="mm", ylim=(0, 1050 * _REACH))


def _joints(row: Any, segment: TimedMotion) -> None:
    limits, trajectory, times = segment.world.limits, segment.trajectory, segment.times(_SAMPLES)
    bounded = np.isfinite(limits.upper - limits.lower) & (limits.upper > limits.lower)
    lower, upper = np.where(bounded, limits.lower, -np.pi), np.where(bounded, limits.upper, np.pi)
    shares = {
        "Position within its range": (2 * trajectory.sample(times) - lower - upper) / (upper - lower),
        "Velocity over its limit": limit_shares(segment, times, "velocity"),
        "Acceleration over its limit": limit_shares(segment, times, "acceleration"),
    }
    for axes, (title, share) in zip(row, shares.items(), strict=False):
        for name, curve in zip(trajectory.joint_names, share.T, strict=True):
            _curve(axes, name, segment.begins + times, curve)
        for limit in (-1, 1):
            axes.axhline(limit, color="black", linestyle="--")
        axes.set(title=title, xlabel="s")


def _efforts(axes: Any, positions: Any, segments: list[TimedMotion], peaks: Mapping[str, float]) -> None:
    """Draw the torques of the motions in which the effort limits bind. A joint has its colour in `positions`."""
    colors = {line.get_label(): line.get_color() for line in positions.lines}
    for segment in (segment for segment in segments if segment.result.effort_shares):
        times, trajectory = segment.times(_SAMPLES), segment.trajectory
        shares = limit_shares(segment, times, "effort")
        for name, curve in zip(trajectory.joint_names, shares.T, strict=True):
            if name in peaks:
                _curve(
                    axes, f"{name}: peak {peaks[name]:.0%}", segment.begins + times, curve, color=colors[_label(name)]
                )
        allowed = segment.result.parameters.effort_scaling
        axes.hlines([-allowed, allowed], *(segment.begins + times[[0, -1]]), color="black", linestyle="--")
    axes.sharex(positions)
    axes.set(title="Torque over its effort limit", xlabel="s")


def plot(displayed: DisplayedResult, name: str, path: Path) -> None:
    """Write the figure. Without a trajectory it shows the last attempt's tasks and convergence."""
    result, segments = displayed.result, displayed.segments
    rows = 2 if segments else 1
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(18, 4.5 * rows), layout="constrained")
    title = f"{name}: {result.status.name}, {result.message}"
    lines = [title, *pace_words(result)]
    if segments and any(isinstance(s, Wait) and s.seconds > TUNING.longest_wait for s in displayed.request.sequence):
        lines.append(f"longer waits are drawn as {TUNING.longest_wait:g} s")
    verbatim(figure.suptitle("\n".join(textwrap.fill(line, 180) for line in lines)))
    columns = 3, 5 if result.effort_shares else 4
    top, *bottom = (
        part.subplots(1, count)
        for count, part in zip(columns, figure.subfigures(rows, squeeze=False)[:, 0], strict=False)
    )
    parts = [(segment.result, segment.begins) for segment in segments] or [(result, 0.0)]
    for part, begins in parts:
        if part.report.tasks:
            _tasks(top[0], top[1], part, begins)
    # Motions that were optimized together share those iterations, which come after the last one's own.
    if trace := {id(step): step for part, _ in parts[::-1] for step in part.trace[::-1]}:
        _convergence(top[2], list(trace.values())[::-1])
    for segment in segments:
        _joints(bottom[0], segment)
        _clearance(bottom[0][-1], segment)
    if result.effort_shares:
        _efforts(bottom[0][3], bottom[0][0], segments, result.effort_shares)
    for segment in segments[1:]:
        for axes in (*top[:2], *bottom[0]):
            axes.axvline(segment.begins, color="gray", linestyle=":")
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if handles and not (bottom and axes in list(bottom[0][1:3])):  # the joints are named once
            for text in axes.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], fontsize="small").get_texts():
                verbatim(text)
    figure.savefig(path, dpi=90)
