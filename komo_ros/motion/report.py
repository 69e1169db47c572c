"""What each task costs, and how far it is from holding."""

import functools
from dataclasses import dataclass

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.common.residuals import Mode
from komo_ros.motion.task import ScheduledTask
from komo_ros.motion.task_map import Rows

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class TaskReport:
    """One task by step. A violation is by how much a constraint is missed, in the map's units."""

    name: str
    mode: Mode
    step_costs: Array
    step_violations: Array

    @functools.cached_property
    def cost(self) -> float:
        """The sum over the steps."""
        return float(self.step_costs.sum())

    @functools.cached_property
    def violation(self) -> float:
        """The largest over the steps."""
        return float(self.step_violations.max())


def summed_report(name: str, mode: Mode, costs: Array, violations: Array, cost: float, violation: float) -> TaskReport:
    """Return a report whose sum and maximum are known."""
    report = object.__new__(TaskReport)
    vars(report).update(
        name=name, mode=mode, step_costs=costs, step_violations=violations, cost=cost, violation=violation
    )
    return report


def report_task(scheduled: ScheduledTask, rows: Rows) -> TaskReport:
    """Sum up one task's residuals."""
    excess = np.maximum(rows.values, 0) if scheduled.mode in (Mode.INEQUALITY, Mode.HINGE) else np.abs(rows.values)
    costs, violations = np.zeros(scheduled.count), np.zeros(scheduled.count)
    if scheduled.mode in (Mode.COST, Mode.HINGE):
        costs += np.bincount(rows.steps, excess**2, scheduled.count)
    elif excess.max(initial=0) > _ROUNDING:
        np.maximum.at(
            violations, rows.steps, excess / np.abs(scheduled.tables(rows.size)[0][rows.steps, rows.dimensions])
        )
    return TaskReport(scheduled.task.name, scheduled.task.mode, costs, violations)


@dataclass(frozen=True, eq=False)
class Report:
    """The tasks, ranked: the most violated first, then the costliest. Print it for a table."""

    tasks: tuple[TaskReport, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tasks", tuple(sorted(self.tasks, key=lambda task: (-task.violation, -task.cost))))

    @property
    def cost(self) -> float:
        """The sum over the tasks."""
        return sum((task.cost for task in self.tasks), 0.0)

    @property
    def violation(self) -> float:
        """The largest over the tasks."""
        return max((task.violation for task in self.tasks), default=0.0)

    def __str__(self) -> str:
        width = max([4, *(len(task.name) for task in self.tasks)])
        lines = [f"{'task':{width}}  {'mode':10}  {'cost':>9}  {'violation':>9}  worst step"]
        for task in self.tasks:
            by_step = task.step_costs + task.step_violations
            worst = by_step.argmax() if by_step.any() else "-"
            figures = f"{task.cost:9.3g}  {task.violation:9.3g}  {worst:>10}"
            lines.append(f"{task.name:{width}}  {task.mode.name.lower():10}  {figures}")
        return "\n".join(lines)
