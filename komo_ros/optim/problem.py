"""What a constrained problem tells the solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.residuals import Mode
from komo_ros.optim.row_shifted import RowShifted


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
