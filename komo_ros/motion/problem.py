"""Tasks over a number of steps as a k-order problem, with a report on each task and a check of a map's Jacobian.

The formulation is that of Toussaint, "Newton methods for k-order Markov constrained motion problems" (KOMO, 2014).
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode
from komo_ros.kinematics.kinematics import KinematicEngine
from komo_ros.motion.residuals import residuals_of
from komo_ros.motion.tuning import TUNING
from komo_ros.optim.k_order import KOrderProblem, Path, Terms
from komo_ros.optim.problem import ConstrainedProblem, Solution, SolverOptions
from komo_ros.optim.solver import Callback, solve
from komo_ros.tasks.collision_maps import Collisions
from komo_ros.tasks.task import ScheduledTask, Task
from komo_ros.tasks.task_map import Motion, Rows, TaskMap, reach_of, rows_of
from komo_ros.trajectory.usage import LimitName, LimitUsage, limited_by

_ROUNDING = 1e-12
_ENTRIES = "entries in the Jacobian of these tasks over these steps"
_STEP = 1e-6  # of a finite difference
_ASIDE = 0.02  # radians or metres between the prefix and the path on which a Jacobian is checked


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


def report_task(scheduled: ScheduledTask, rows: Rows) -> TaskReport:
    """Sum up one task's residuals."""
    excess = np.maximum(rows.values, 0) if scheduled.mode in (Mode.INEQUALITY, Mode.HINGE) else np.abs(rows.values)
    costs, violations = np.zeros(scheduled.count), np.zeros(scheduled.count)
    if scheduled.mode in (Mode.COST, Mode.HINGE):
        costs += np.bincount(rows.steps, excess**2, scheduled.count)
    elif excess.max(initial=0) > _ROUNDING:
        precisions = scheduled.tables(rows.size)[0][rows.steps, rows.dimensions]
        np.maximum.at(violations, rows.steps, excess / np.abs(precisions))
    return TaskReport(scheduled.task.name, scheduled.task.mode, costs, violations)


@dataclass(frozen=True, eq=False)
class Report:
    """The tasks, ranked: the most violated first, then the costliest. Print it for a table."""

    tasks: tuple[TaskReport, ...] = ()
    _usages: tuple[LimitUsage, ...] = ()  # of the valid motions that it is about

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

    @property
    def effort_shares(self) -> dict[str, float]:
        """Each joint's peak torque or force as a share of its effort limit. It is empty unless those limits bind."""
        shares: dict[str, float] = {}
        for usage in self._usages:
            shares |= {name: max(share, shares.get(name, 0.0)) for name, share in usage.effort_shares.items()}
        return shares

    @property
    def limited_by(self) -> LimitName | None:
        """The limit that sets the pace for the longest time, and its joint or frame, such as ("effort", "elbow")."""
        return limited_by(self._usages)

    def __str__(self) -> str:
        width = max([4, *(len(task.name) for task in self.tasks)])
        lines = [f"{'task':{width}}  {'mode':10}  {'cost':>9}  {'violation':>9}  worst step"]
        for task in self.tasks:
            by_step = task.step_costs + task.step_violations
            worst = by_step.argmax() if by_step.any() else "-"
            figures = f"{task.cost:9.3g}  {task.violation:9.3g}  {worst:>10}"
            lines.append(f"{task.name:{width}}  {task.mode.name.lower():10}  {figures}")
        if limit := self.limited_by:
            lines.append(f"the pace is set by: {limit[0]} of '{limit[1]}'")
        if shares := self.effort_shares:
            lines.append("peak efforts: " + ", ".join(f"'{name}' {share:.0%}" for name, share in shares.items()))
        return "\n".join(lines)


class DeferredReport(Report):
    """A report that is made when it is first read, since most never are. `make` must not refer to a collision world."""

    def __init__(self, make: Callable[[], Iterable[TaskReport]], usages: tuple[LimitUsage, ...] = ()) -> None:
        vars(self).update(_make=make, _usages=usages)

    @functools.cached_property
    def tasks(self) -> tuple[TaskReport, ...]:  # type: ignore[override]
        return Report(tuple(vars(self)["_make"]())).tasks

    def __reduce__(self) -> tuple[type[Report], tuple[object, ...]]:
        return Report, (self.tasks, self._usages)


def usages_of(report: Report) -> tuple[LimitUsage, ...]:
    """Return how each motion that a report is about uses its limits."""
    return vars(report)["_usages"]


def combined(costs: Report, usages: Iterable[LimitUsage]) -> Report:
    """Return the tasks of a report, with how some motions use their limits."""
    return DeferredReport(lambda: costs.tasks, tuple(usages))


@dataclass(frozen=True, eq=False)
class MotionSolution:
    """A local optimum. Nothing has validated it: only a `Planner`'s result is fit for a robot."""

    path: Array  # (steps, n); row t is reached at time (t + 1) * duration / steps
    duration: float
    report: Report
    solver: Solution


class TaskTerms:
    """Turns tasks into the terms of a k-order problem. A shared variable scales the length of a step.

    `check_cancel` is called before each task is evaluated, and may raise to end a run.
    """

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        count: int,
        dt: float,
        knot: Array,
        check_cancel: Callable[[], None] = lambda: None,
    ) -> None:
        if not all(isinstance(task, Task) for task in tasks):
            raise InvalidInput("every task must be a Task")
        self.engine, self.nominal_dt, self.knot, self._check_cancel = engine, dt, knot, check_cancel
        self.tasks = [ScheduledTask(task, count) for task in tasks]
        self.order = max([len(knot), *(reach_of(task.map, len(knot), task.order) for task in tasks)])
        self._last: dict[ScheduledTask, tuple[Array, Rows]] = {}

    def require_room(self, q: Array) -> None:
        """Refuse a Jacobian past the limit before any of it is allocated, going by each map's rows at rest at `q`."""
        if sum(len(task.steps) for task in self.tasks) < TUNING.few_steps:
            return
        still = Motion(self.engine, np.tile(q, (self.order + 1, 1)), self.order, 1.0, 1.0, self.knot)
        rows, width = 0, 1
        for scheduled in self.tasks:
            self._check_cancel()
            task = scheduled.task
            one = rows_of(task.map, still, np.zeros(1, np.int64), task.order)
            share = np.count_nonzero(task.precision) / np.size(task.precision)
            rows += len(one.values) * min(len(scheduled.steps), int(share * scheduled.count))
            width = max(width, one.jacobian.shape[1])
        sizes.require_at_most(rows * width * len(q), sizes.MATRIX_ENTRIES, _ENTRIES)

    def dt(self, shared: Array) -> float:
        """Return the length of a step, in seconds."""
        return self.nominal_dt * (max(float(shared[0]), TUNING.shortest_duration) if len(shared) else 1.0)

    def motion(self, path: Path) -> Motion:
        """Return a path as maps read it."""
        return Motion(self.engine, path.states, path.order, self.dt(path.shared), self.nominal_dt, self.knot)

    def __call__(self, path: Path) -> list[Terms]:
        return self.terms(path, self.tasks)

    def terms(self, path: Path, tasks: Sequence[ScheduledTask]) -> list[Terms]:
        """Return those of some of the tasks."""
        motion, terms, entries = self.motion(path), [], 0
        for task in tasks:
            self._check_cancel()
            rows = residuals_of(task, motion)
            sizes.require_at_most(entries := entries + rows.jacobian.size, sizes.MATRIX_ENTRIES, _ENTRIES)
            keys, by_scale = rows.steps * rows.size + rows.dimensions, rows.by_dt[:, None] * self.nominal_dt
            terms.append(Terms(task.mode, rows.steps, rows.values, rows.jacobian, keys, by_scale))
            if isinstance(task.task.map, Collisions) and not task.task.order:
                self._last[task] = path.states, rows
        return terms

    def rows(self, task: ScheduledTask, motion: Motion) -> Rows:
        """Return a task's residuals. At the states that were evaluated last, collisions are not sought again."""
        if task in self._last and np.array_equal(self._last[task][0], motion.controls):
            return self._last[task][1]
        return residuals_of(task, motion._replace(nominal_dt=motion.dt))

    def report(self, motion: Motion) -> Report:
        """Return each task's costs and violations."""
        return Report(tuple(report_task(task, self.rows(task, motion)) for task in self.tasks))


class MotionProblem:
    """`steps` configurations, evenly spaced over `duration` seconds, that follow `prefix` and serve `tasks`.

    `prefix` is the start at rest (n,), or the last few configurations (k, n), the start last. `postfix` (p, n) gives
    configurations after the last; they add to the steps that tasks see, and to the time. `kernel` (steps, steps)
    adds the cost sum of kernel[t, s] x_t . x_s. With `optimize_duration`, `duration` is only the first guess.
    """

    def __init__(
        self,
        engine: KinematicEngine,
        tasks: Sequence[Task],
        prefix: ArrayLike,
        steps: int,
        duration: float = 1.0,
        *,
        postfix: ArrayLike | None = None,
        kernel: ArrayLike | None = None,
        optimize_duration: bool = False,
    ) -> None:
        self.steps = steps = checks.integer(steps, "steps", 1, sizes.STEPS)
        n = len(engine.joint_names)
        before = _configurations(prefix, n, "the prefix")
        after = np.zeros((0, n)) if postfix is None else _configurations(postfix, n, "the postfix")
        dt = checks.positive(duration, "the duration") / steps
        sizes.require_at_most(len(tasks := list(tasks)), sizes.TASKS, "tasks")
        self._terms = TaskTerms(engine, tasks, steps + len(after), dt, np.ones(1))
        self._terms.require_room(before[-1])
        order, self._start, self._shared = self._terms.order, before[-1], np.ones(int(optimize_duration))
        padded = np.vstack([before[:1]] * order + [before])[-order:]
        self.k_order = KOrderProblem(
            steps, n, order, self._terms, prefix=padded, postfix=after, kernel=kernel, shared=len(self._shared)
        )

    def variables(self, path: ArrayLike | None = None) -> Array:
        """Return the flat variables of `k_order` for a path (steps, n). The default stays at the start."""
        rows = self._start[None] if path is None else _configurations(path, len(self._start), "the path")
        if len(rows) not in (1, self.steps):
            raise InvalidInput(f"the path must have {self.steps} rows, not {len(rows)}")
        return np.concatenate([np.broadcast_to(rows, (self.steps, len(self._start))).ravel(), self._shared])

    def report(self, path: ArrayLike) -> Report:
        """Return each task's cost and violation on a path, at the duration given."""
        return self._terms.report(self._terms.motion(self.k_order.path(self.variables(path))))

    def solve(
        self, initial: ArrayLike | None = None, options: SolverOptions | None = None, callback: Callback | None = None
    ) -> MotionSolution:
        """Optimize from the path `initial`, such as an earlier solution's."""
        solution = solve(
            self.k_order, self.variables(initial), options or SolverOptions(max_step=0.5, damping=1e-2), callback
        )
        path = self.k_order.path(solution.x)
        rows = path.states[path.order : path.order + self.steps]
        return MotionSolution(
            rows, self._terms.dt(path.shared) * self.steps, self._terms.report(self._terms.motion(path)), solution
        )


def _configurations(value: ArrayLike, n: int, what: str) -> Array:
    rows = np.atleast_2d(checks.array(value, what))
    if rows.ndim != 2 or rows.shape[1] != n or not len(rows):
        raise InvalidInput(f"{what} must be one or more rows of {n} joint values, not of shape {rows.shape}")
    return rows


def jacobian_error(problem: ConstrainedProblem, x: Array) -> float:
    """Return the largest difference from central differences, relative to the largest entry if that exceeds one."""
    center = problem.evaluate(x)
    analytic, numeric = center.jacobian.to_dense(), np.zeros((len(center.values), len(x)))
    for column in range(len(x)):
        for sign in (1, -1):
            moved = x.copy()
            moved[column] += sign * _STEP
            side = problem.evaluate(moved)
            values = side.values
            if center.keys is not None and side.keys is not None:
                by_key = dict(zip(side.keys.tolist(), values.tolist(), strict=True))
                values = np.array([by_key.get(key, np.nan) for key in center.keys.tolist()])
            numeric[:, column] += sign * values / (2 * _STEP)
    vanished = np.isnan(numeric) & np.isfinite(center.values)[:, None]  # a row that one side lacks cannot be judged
    return float(np.abs(analytic - numeric)[~vanished].max(initial=0) / np.abs(numeric[~vanished]).max(initial=1))


def check_jacobian(task_map: TaskMap, engine: KinematicEngine, path: ArrayLike, order: int = 0) -> float:
    """Return how far a map's Jacobian is from finite differences along `path` (S, n). Expect less than 1e-5.

    The error is absolute, or relative to the largest entry where that exceeds one.
    """
    rows = np.atleast_2d(np.asarray(path, dtype=float))
    before = rows[0] - _ASIDE  # a swept distance has a kink where the robot stands still
    problem = MotionProblem(engine, [Task(task_map, order=order)], before, len(rows), optimize_duration=True)
    return jacobian_error(problem.k_order, problem.variables(rows))
