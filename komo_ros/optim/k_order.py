"""k-order Markov problems: over a path x_0..x_T, each of whose terms reads at most k + 1 consecutive states.

That makes the Hessian banded (Toussaint, "Newton methods for k-order Markov constrained motion problems", 2014).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.numerics import Mode, difference_weights
from komo_ros.jit.decorators import lean_kernel
from komo_ros.optim.problem import Evaluation, expanded
from komo_ros.optim.residuals import RowWriter, SparseResiduals, VariableIndex, gathered, put


class Terms(NamedTuple):
    """R residuals of one mode. Residual r reads the W states that end with x at `steps[r]`, oldest first."""

    mode: Mode
    steps: IntArray  # (R,)
    values: Array  # (R,)
    jacobian: Array  # (R, W, n), with W at most the order plus one
    keys: IntArray | None = None  # ascending names below 2^44, for rows that come and go
    shared_jacobian: Array | None = None  # (R, B), by the variables that all steps share


class Path(NamedTuple):
    """What the terms read. `states[order + t]` is x_t: the prefix comes first, and any postfix last."""

    states: Array
    order: int
    shared: Array

    def at(self, step: int) -> Array:
        """Return x at `step`, which is negative in the prefix."""
        return self.states[self.order + step]

    def differences(self, order: int) -> Terms:
        """Return the cost of the unscaled `order`-th differences at every step, the postfix's too."""
        count, dimension = len(self.states) - self.order, self.states.shape[1]
        block = np.einsum("w,ij->iwj", difference_weights(order), np.eye(dimension))
        values = np.diff(self.states[self.order - order :], order, axis=0).ravel()
        return Terms(Mode.COST, np.repeat(np.arange(count), dimension), values, np.tile(block, (count, 1, 1)))


@lean_kernel
def _put_terms(out: SparseResiduals, variables: VariableIndex, key: int, terms: Any) -> bool:
    mode, steps, values, jacobian, keys, by_shared = terms
    for r in range(len(steps)):
        if variables.lead + steps[r] < jacobian.shape[1] - 1:
            return False
        for b in range(min(by_shared.shape[1], out.border.shape[1])):
            out.border[out.filled[0], variables.shared + b] = by_shared[r, b]
        row = put(out, variables, steps[r], jacobian[r], 0, 1.0)
        row.value, row.key, row.mode = values[r], key + keys[r], mode
    return True


def _plain(array: ArrayLike, kind: type) -> Any:
    array = np.ascontiguousarray(array, kind)
    return array if array.flags.writeable else array.copy()


def source_of(terms: Terms, index: int, dimension: int, shared: int) -> RowWriter:
    """Check the shapes of the terms at `index` of a list, which read `shared` shared variables."""
    jacobian, count = terms.jacobian, len(terms.values)
    if jacobian.ndim != 3 or jacobian.shape[::2] != (count, dimension) or len(terms.steps) != count:
        raise InvalidInput(f"terms {index} need R steps, R values and a Jacobian of shape (R, W, {dimension})")
    keys, by_shared = np.arange(count) if terms.keys is None else terms.keys, terms.shared_jacobian
    if by_shared is None or not shared:
        by_shared = np.zeros((count, 0))
    elif np.shape(by_shared) != (count, shared):
        by_shared = np.broadcast_to(by_shared, (count, shared))
    if np.shape(keys) != (count,):
        raise InvalidInput(f"terms {index} need a key for each of their {count} values")
    arrays = map(
        _plain, (terms.steps, terms.values, jacobian, keys, by_shared), (np.int64, float, float, np.int64, float)
    )
    plain = (int(terms.mode), *arrays)

    def write(out: SparseResiduals, variables: VariableIndex, key: int) -> None:
        if not _put_terms(out, variables, key, plain):
            raise InvalidInput(f"terms {index} read further back than the order, {variables.lead}")

    return RowWriter(count, jacobian.size, jacobian.shape[1], write)


def _kernel_band(kernel: ArrayLike, steps: int, dimension: int) -> Array:
    """Return the band of K (x) I. It is as wide as the kernel's support, so a long support costs time, not truth."""
    matrix = checks.array(kernel, "the kernel", largest=1e100)
    if matrix.shape != (steps, steps):
        raise InvalidInput(f"the kernel must have shape ({steps}, {steps}), not {matrix.shape}")
    matrix = (matrix + matrix.T) / 2
    rows, columns = np.nonzero(matrix)
    support = int((columns - rows).max(initial=0))
    sizes.require_at_most(
        steps * dimension * (support * dimension + 1), sizes.MATRIX_ENTRIES, "entries in the kernel's band"
    )
    band = np.zeros((steps, dimension, support * dimension + 1))
    for lag in range(support + 1):
        band[: steps - lag, :, lag * dimension] = np.diagonal(matrix, lag)[:, None]
    return band.reshape(steps * dimension, -1)


class KOrderProblem:
    """Minimise the cost terms, plus the sum of kernel[t, s] x_t . x_s, subject to the constraint terms.

    The variables are `steps` states of `dimension` numbers, followed by `shared` numbers that any term may read.
    `prefix` (order, dimension) gives the states before them, and is zero by default. As a function of the shared
    variables it returns those states and their derivative (order, dimension, shared). `postfix` gives the states
    after them, or, as a number, says how often the last state repeats.
    """

    def __init__(
        self,
        steps: int,
        dimension: int,
        order: int,
        terms: Callable[[Path], Sequence[Terms]],
        *,
        prefix: ArrayLike | Callable[[Array], tuple[Array, Array]] | None = None,
        postfix: ArrayLike | int = 0,
        kernel: ArrayLike | None = None,
        shared: int = 0,
    ) -> None:
        self.steps = steps = checks.integer(steps, "steps", 1, sizes.STEPS + 1)
        self.dimension = dimension = checks.integer(dimension, "dimension", 1, sizes.LINKS)
        self.order = order = checks.integer(order, "order", 0, 2 * sizes.ORDER)
        self._shared, self._terms = checks.integer(shared, "shared", 0, 100), terms
        if callable(prefix):
            self._prefix = prefix
        else:
            given = np.zeros((order, dimension)) if prefix is None else self._states(prefix, "the prefix", order)
            fixed = given, np.zeros((order, dimension, self._shared))
            self._prefix = lambda _: fixed
        self._repeats = checks.integer(postfix, "postfix", 0, order) if isinstance(postfix, int) else 0
        self._postfix = np.zeros((0, dimension)) if isinstance(postfix, int) else self._states(postfix, "the postfix")
        self._quadratic = None if kernel is None else _kernel_band(kernel, steps, dimension)

    def _states(self, value: ArrayLike, what: str, count: int | None = None) -> Array:
        states = checks.array(value, what, largest=1e100)
        if states.ndim != 2 or states.shape[1] != self.dimension or count not in (None, len(states)):
            raise InvalidInput(f"{what} must have shape ({count or 'any'}, {self.dimension}), not {states.shape}")
        return states

    def path(self, x: Array) -> Path:
        """Return the whole path that the flat variables `x` stand for."""
        size = self.steps * self.dimension
        if len(x) != size + self._shared:
            raise InvalidInput(f"the problem has {size + self._shared} variables, not {len(x)}")
        free, shared = x[:size].reshape(self.steps, -1), x[size:]
        states = np.concatenate([self._prefix(shared)[0], free, *[free[-1:]] * self._repeats, self._postfix])
        return Path(states, self.order, shared)

    def evaluate(self, x: Array) -> Evaluation:
        """Return the residuals of all terms, in their order."""
        path = self.path(x)
        numbers = np.concatenate(
            [np.full(self.order, -1), np.arange(self.steps), np.full(self._repeats, self.steps - 1)]
        )
        variables = VariableIndex(numbers, _plain(self._prefix(path.shared)[1], float), self.order)
        sources = [
            (source_of(terms, index, self.dimension, self._shared), variables)
            for index, terms in enumerate(self._terms(path))
        ]
        linear = gathered(sources, self.steps, self.dimension, self._shared)
        sources.clear()  # their memory is not needed beside the result's
        values, modes, keys = (linear.rows[name] for name in ("value", "mode", "key"))
        return Evaluation(values.copy(), expanded(linear), modes.astype(np.int64), keys.copy(), self._quadratic)
