"""One figure of a result: its tasks over time, convergence, clearance, and the joints against their limits."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, optional, unknown
from komo_ros.optim.problem import Iteration
from komo_ros.planning.base.request import Result
from komo_ros.view.drawing import DisplayedResult, TimedMotion

_FORMATS = ("png", "pdf", "svg", "jpg")
_SAMPLES = 300
_REACH = 0.15  # metres; more clearance is drawn as this
_MOST_LABELS = 12


def require_format(path: Path) -> None:
    """Refuse a file that cannot be drawn."""
    optional("matplotlib", "plot")
    if (kind := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise InvalidInput(f"{path}: {unknown('picture format', kind, _FORMATS)}")


def _verbatim(text: Any) -> None:
    """Have a text drawn as it is, and not as TeX. What cannot be printed is shown by its escape sequence."""
    shown = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text.get_text())
    text.set(text=shown, parse_math=False, usetex=False)


def _curve(axes: Any, name: str, x: Array, y: Array, style: str = "-") -> None:
    """Draw one segment's piece of a named curve, in the colour of the earlier pieces."""
    label = f" {name}" if name.startswith("_") else name  # a legend would leave that out
    earlier = next((line for line in axes.lines if line.get_label() == label), None)
    axes.plot(x, y, style, **({"label": label} if earlier is None else {"color": earlier.get_color()}))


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
        "Velocity over its limit": trajectory.sample(times, 1) / limits.velocity,
        "Acceleration over its limit": trajectory.sample(times, 2) / limits.acceleration,
    }
    for axes, (title, share) in zip(row, shares.items(), strict=False):
        for name, curve in zip(trajectory.joint_names, share.T, strict=True):
            _curve(axes, name, segment.begins + times, curve)
        for limit in (-1, 1):
            axes.axhline(limit, color="black", linestyle="--")
        axes.set(title=title, xlabel="s")


def plot(displayed: DisplayedResult, name: str, path: Path) -> None:
    """Write the figure. Without a trajectory it shows the last attempt's tasks and convergence."""
    result, segments = displayed.result, displayed.segments
    rows = 2 if segments else 1
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(18, 4.5 * rows), layout="constrained")
    title = f"{name}: {result.status.name}, {result.message}"
    _verbatim(figure.suptitle(textwrap.fill(title, 180)))
    top, *bottom = (
        part.subplots(1, 3 + index) for index, part in enumerate(figure.subfigures(rows, squeeze=False)[:, 0])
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
        _clearance(bottom[0][3], segment)
    for segment in segments[1:]:
        for axes in (*top[:2], *bottom[0]):
            axes.axvline(segment.begins, color="gray", linestyle=":")
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if handles and not (bottom and axes in list(bottom[0][1:3])):  # the joints are named once
            for text in axes.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], fontsize="small").get_texts():
                _verbatim(text)
    figure.savefig(path, dpi=90)
