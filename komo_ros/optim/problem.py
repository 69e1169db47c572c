"""What goes into a run of the solver, and what comes out."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.residuals import Mode
from komo_ros.optim.row_shifted import RowShifted

METHODS = ("aula", "anytime", "barrier", "penalty")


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
