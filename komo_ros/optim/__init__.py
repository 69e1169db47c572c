"""Constrained least squares on banded algebra, usable with no robot."""

from komo_ros.common.numerics import Mode
from komo_ros.optim.k_order import KOrderProblem, Path, Terms
from komo_ros.optim.problem import (
    ConstrainedProblem,
    Evaluation,
    Iteration,
    KKTResiduals,
    RowShifted,
    Solution,
    SolverOptions,
)
from komo_ros.optim.solver import solve

__all__ = [
    "ConstrainedProblem",
    "Evaluation",
    "Iteration",
    "KKTResiduals",
    "KOrderProblem",
    "Mode",
    "Path",
    "RowShifted",
    "Solution",
    "SolverOptions",
    "Terms",
    "solve",
]
