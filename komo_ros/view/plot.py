"""One figure of a result: its tasks over time, convergence, clearance, and the joints against their limits."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.extras import optional
from komo_ros.safety.trajectory import Trajectory
from komo_ros.view.drawing import Outcome

_FORMATS = ("png", "pdf", "svg", "jpg")
_SAMPLES = 300
_REACH = 0.15  # metres; more clearance is drawn as this
_MOST_LABELS = 12


def require_format(path: Path) -> None:
    """Refuse a file that cannot be drawn."""
    optional("matplotlib", "plot")
    if (kind := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise InvalidInput(f"{path}: {unknown('picture format', kind, _FORMATS)}")


def _tasks(costs: Any, violations: Any, outcome: Outcome) -> None:
    trajectory = outcome.result.trajectory
    for task in outcome.result.report.tasks:
        steps = np.arange(1, len(task.step_costs) + 1)
        times = steps if trajectory is None else steps * trajectory.duration / len(steps)
        if task.mode.name == "COST":
            costs.plot(times, np.where(task.step_costs > 0, task.step_costs, np.nan), ".-", label=task.name)
        else:
            violations.plot(times, task.step_violations, ".-", label=task.name)
    unit = "step" if trajectory is None else "s"
    costs.set(title="Cost by task", xlabel=unit, yscale="log")
    violations.set(title="Violation by task", xlabel=unit)


def _convergence(axes: Any, outcome: Outcome) -> None:
    trace = outcome.result.trace
    for name in ("cost", "violation"):
        axes.plot(np.arange(1, len(trace) + 1), [getattr(step, name) or np.nan for step in trace], ".-", label=name)
    axes.set(title="Convergence", xlabel="iteration", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _clearance(axes: Any, outcome: Outcome, trajectory: Trajectory, times: Array) -> None:
    near, least = outcome.setting[0].near(trajectory.sample(times), _REACH, 1e-3), np.full(len(times), _REACH)
    np.minimum.at(least, near.sweeps, near.distances)
    axes.plot(times, 1e3 * least, label="nearest pair")
    axes.axhline(1e3 * (outcome.result.clearance or 0), color="black", linestyle="--", label="guaranteed")
    axes.set(title="Clearance", xlabel="s", ylabel="mm", ylim=(0, None))


def _joints(row: Any, outcome: Outcome, trajectory: Trajectory, times: Array) -> None:
    limits = outcome.planner.kinematics.limits
    bounded = np.isfinite(limits.upper - limits.lower) & (limits.upper > limits.lower)
    lower, upper = np.where(bounded, limits.lower, -np.pi), np.where(bounded, limits.upper, np.pi)
    shares = {
        "Position within its range": (2 * trajectory.sample(times) - lower - upper) / (upper - lower),
        "Velocity over its limit": trajectory.sample(times, 1) / limits.velocity,
        "Acceleration over its limit": trajectory.sample(times, 2) / limits.acceleration,
    }
    for axes, (title, share) in zip(row, shares.items(), strict=False):
        for name, curve in zip(trajectory.joint_names, share.T, strict=True):
            axes.plot(times, curve, label=name if axes is row[0] else None)
        for limit in (-1, 1):
            axes.axhline(limit, color="black", linestyle="--")
        axes.set(title=title, xlabel="s")


def plot(outcome: Outcome, name: str, path: Path) -> None:
    """Write the figure. Without a trajectory it shows the last attempt's tasks and convergence."""
    result, trajectory = outcome.result, outcome.result.trajectory
    rows = 1 if trajectory is None else 2
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(18, 4.5 * rows), layout="constrained")
    title = f"{name}: {result.status.name}, {result.message}"
    figure.suptitle(textwrap.fill(title, 180), parse_math=False)
    top, *bottom = (
        part.subplots(1, 3 + index) for index, part in enumerate(figure.subfigures(rows, squeeze=False)[:, 0])
    )
    if result.report.tasks:
        _tasks(top[0], top[1], outcome)
    if result.trace:
        _convergence(top[2], outcome)
    if trajectory is not None:
        times = np.linspace(0, trajectory.duration, _SAMPLES)
        _joints(bottom[0], outcome, trajectory, times)
        _clearance(bottom[0][3], outcome, trajectory, times)
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        if handles:
            axes.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], fontsize="small")
    figure.savefig(path, dpi=90)
