"""What goes into a run of the solver, and what comes out. A Jacobian's rows each touch a few neighbouring columns."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.numerics import Mode
from komo_ros.jit.decorators import lean_kernel
from komo_ros.optim.banded import Banded, zeros
from komo_ros.optim.residuals import ROW, SparseResiduals, add_gram, add_rows, multiply_rows

METHODS = ("aula", "anytime", "barrier", "penalty")


class RowShifted(NamedTuple):
    """A matrix of M rows and `columns + B` columns. Row i holds `values[i]` from column `shifts[i]` on.

    `border` holds B dense last columns, and may have none. Values past `columns` must be zero.
    """

    values: Array  # (M, W)
    shifts: IntArray  # (M,)
    columns: int
    border: Array  # (M, B)

    @staticmethod
    def from_dense(matrix: Array) -> "RowShifted":
        """Store a dense matrix, keeping only the span of each row that is not zero."""
        rows, columns = matrix.shape
        used = matrix != 0
        shifts = used.argmax(axis=1)
        width = int(np.where(used.any(axis=1), columns - used[:, ::-1].argmax(axis=1) - shifts, 1).max(initial=1))
        padded = np.hstack([matrix, np.zeros((rows, width))])
        values = np.take_along_axis(padded, shifts[:, None] + np.arange(width), axis=1)
        return RowShifted(np.ascontiguousarray(values), shifts.astype(np.int64), columns, np.zeros((rows, 0)))

    def to_dense(self) -> Array:
        """Return the whole matrix, for checks on small problems."""
        rows, width = self.values.shape
        padded = np.zeros((rows, self.columns + width))
        np.put_along_axis(padded, self.shifts[:, None] + np.arange(width), self.values, axis=1)
        return np.hstack([padded[:, : self.columns], self.border])

    def dot(self, x: Array) -> Array:
        """Return J x."""
        out = np.empty(len(self.values))
        multiply_rows(compressed(self), _sized(x, self.columns + self.border.shape[1]), out)
        return out

    def transpose_dot(self, y: Array) -> Array:
        """Return J' y."""
        out = np.zeros(self.columns + self.border.shape[1])
        add_rows(compressed(self), _sized(y, len(self.values)), out)
        return out

    def gram(self, weights: Array | None = None) -> Banded:
        """Return J' diag(weights) J."""
        (rows, width), shared = self.values.shape, self.border.shape[1]
        out = zeros(self.columns, width, shared)
        add_gram(compressed(self), np.ones(rows) if weights is None else _sized(weights, rows), out)
        return Banded(out.band[:, :width].copy(), out.border[:, : self.columns + shared].copy())


def _sized(vector: Array, length: int) -> Array:
    return np.array(vector, dtype=float).reshape(length)


@lean_kernel
def _compress(values: Array, shifts: IntArray, out: SparseResiduals) -> int:
    at = 0
    for i in range(len(values)):
        first, last, stride = -1, -1, 0
        for k in range(min(values.shape[1], out.columns - shifts[i])):
            if values[i, k] != 0.0:
                first, last = k if first < 0 else first, k
                gap = k - first
                while gap and stride != 1:  # Euclid
                    stride, gap = gap, stride % gap
        row, stride = out.rows[i], max(stride, 1)
        row.start, row.first, row.stride = at, shifts[i] + first if first >= 0 else 0, stride
        for k in range(max(first, 0), last + 1, stride):
            out.entries[at], at = values[i, k], at + 1
        row.count = at - row.start
    return at


def compressed(matrix: RowShifted) -> SparseResiduals:
    """Drop the zeros. The rows still lack their values, keys and modes."""
    values, shifts, border = (
        np.require(part, kind, ["C", "W"])
        for part, kind in ((matrix.values, float), (matrix.shifts, np.int64), (matrix.border, float))
    )
    rows, filled = np.zeros(len(values), ROW), np.zeros(2, np.int64)
    out = SparseResiduals(rows, np.empty(values.size), border, int(matrix.columns), values.shape[1], filled)
    return out._replace(entries=out.entries[: _compress(values, shifts, out)])


@lean_kernel
def _expand(linear: SparseResiduals, values: Array) -> None:
    for i in range(len(values)):
        row = linear.rows[i]
        for k in range(row.count):
            values[i, k * row.stride] = linear.entries[row.start + k]


def expanded(linear: SparseResiduals) -> RowShifted:
    """Return the Jacobian with its zeros."""
    count = len(linear.rows)
    sizes.require_at_most(count * linear.width, sizes.MATRIX_ENTRIES, "entries in the Jacobian")
    _expand(linear, values := np.zeros((count, linear.width)))
    return RowShifted(values, linear.rows["first"].astype(np.int64), linear.columns, linear.border[:count])


@dataclass(frozen=True)
class Evaluation:
    """The residuals of a problem at one point, with their Jacobian and a `Mode` for each.

    A problem whose rows come and go names them by ascending `keys`, so that each keeps its multiplier; an
    absent row must be one that holds. `quadratic` adds the cost x'Qx, where `quadratic[i, k]` is Q[i, i + k].
    """

    values: Array
    jacobian: RowShifted
    modes: IntArray
    keys: IntArray | None = None
    quadratic: Array | None = None

    @staticmethod
    def from_dense(
        cost: tuple[ArrayLike, ArrayLike] | None = None,
        inequality: tuple[ArrayLike, ArrayLike] | None = None,
        equality: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Evaluation":
        """Build from (values, Jacobian) pairs. The rows keep this order."""
        values, rows, modes = [], [], []
        for mode, pair in zip(Mode, (cost, inequality, equality), strict=False):
            if pair is not None:
                values.append(np.asarray(pair[0], dtype=float).reshape(-1))
                rows.append(np.atleast_2d(np.asarray(pair[1], dtype=float)))
                modes.append(np.full(len(values[-1]), int(mode)))
                if rows[-1].shape != (len(values[-1]), rows[0].shape[-1]):
                    raise InvalidInput(
                        f"{len(values[-1])} {mode.name.lower()} values have a Jacobian of shape {rows[-1].shape}"
                    )
        if not rows:
            raise InvalidInput("a problem needs a cost or a constraint")
        return Evaluation(np.concatenate(values), RowShifted.from_dense(np.vstack(rows)), np.concatenate(modes))


class ConstrainedProblem(Protocol):
    """Minimise a sum of squares subject to inequalities and equalities."""

    def evaluate(self, x: Array) -> Evaluation:
        """Return the residuals at the flat vector `x`."""
        ...


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """How to solve. Tolerances are in the units of the problem's own variables and residuals."""

    method: str = "anytime"  # one of METHODS
    max_evaluations: int = 1000
    max_step: float = math.inf  # no variable moves further in one step
    step_tolerance: float = 1e-6  # a Newton run ends at a step this small,
    cost_tolerance: float = 1e-9  # or at one that promises less than this share of the merit
    constraint_tolerance: float = 1e-6
    inner_steps: int = 100  # Newton steps between two updates of the multipliers, at most
    step_passes: int = 200  # factorisations in one Newton step, at most, while inequalities switch on and off
    damping: float = 1e-8  # at the start; raising it shortens the first steps
    penalty: float = 10.0  # at the start; raising it enforces constraints sooner, and worsens the conditioning
    max_penalty: float = 1e12

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InvalidInput(unknown("method", self.method, METHODS))
        for name in ("max_evaluations", "inner_steps", "step_passes"):
            vars(self)[name] = checks.integer(getattr(self, name), name, 1, 10**9)
        for name in ("step_tolerance", "cost_tolerance", "constraint_tolerance", "damping"):
            checks.number(getattr(self, name), name, 0, math.inf)
        for name in ("max_step", "penalty", "max_penalty"):
            checks.number(getattr(self, name), name, 1e-30, math.inf)


class Iteration(NamedTuple):
    """The state after one accepted step."""

    evaluations: int
    cost: float
    violation: float
    step: float  # the largest change of a variable
    damping: float
    penalty: float


class KKTResiduals(NamedTuple):
    """The largest entry of each optimality condition. All are zero at a local optimum."""

    stationarity: float
    feasibility: float
    complementarity: float


@dataclass(frozen=True)
class Solution:
    """Where a run ended. `converged` says that it met its tolerances, and nothing about a robot's safety."""

    x: Array
    cost: float
    violation: float  # the largest residual of a constraint that does not hold
    converged: bool
    evaluations: int
    multipliers: Array  # one for each row of `evaluation`; zero for costs
    kkt: KKTResiduals
    trace: tuple[Iteration, ...]
    evaluation: Evaluation
