"""Problems over a path x_0..x_T, each of whose terms reads a few consecutive states."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array, IntArray
from komo_ros.common.errors import InvalidInput
from komo_ros.common.jit import lean_kernel
from komo_ros.optim.problem import Evaluation, Mode
from komo_ros.optim.row_shifted import RowShifted

_KEY_BITS = 44


class Terms(NamedTuple):
    """R residuals of one mode. Residual r reads the W states that end with x at `steps[r]`, oldest first."""

    mode: Mode
    steps: IntArray  # (R,)
    values: Array  # (R,)
    jacobian: Array  # (R, W, n), with W at most the order plus one
    keys: IntArray | None = None  # ascending names below 2^44, for rows that come and go
    shared_jacobian: Array | None = None  # (R, B), by the variables that all steps share


@functools.cache
def difference_weights(order: int) -> Array:
    """Return the weights of the `order`-th backward difference, oldest state first."""
    return np.array([(-1.0) ** (order - i) * math.comb(order, i) for i in range(order + 1)])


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


class _Layout(NamedTuple):
    steps: int
    held: int  # states past the last that repeat it
    prefix_slope: Array  # (order, n, B)


@lean_kernel
def _place(steps: IntArray, jacobian: Array, layout: _Layout, out: RowShifted, first: int) -> bool:
    """Copy Jacobian blocks to the rows from `first` on, leaving out the states that are given."""
    order, dimension, shared = layout.prefix_slope.shape
    for r in range(len(steps)):
        oldest = steps[r] - jacobian.shape[1] + 1
        if oldest < -order:
            return False
        shift = min(max(oldest, 0), layout.steps - 1)
        out.shifts[first + r] = max(shift, 0) * dimension
        for w in range(jacobian.shape[1]):
            step, block = oldest + w, jacobian[r, w]
            if step < 0:
                for b in range(shared):
                    for j in range(dimension):
                        out.border[first + r, b] += block[j] * layout.prefix_slope[order + step, j, b]
            elif step < layout.steps + layout.held:
                row = out.values[first + r, (min(step, layout.steps - 1) - shift) * dimension :]
                for j in range(dimension):
                    row[j] += block[j]
    return True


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
        self._held = checks.integer(postfix, "postfix", 0, order) if isinstance(postfix, int) else 0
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
        states = np.concatenate([self._prefix(shared)[0], free, *[free[-1:]] * self._held, self._postfix])
        return Path(states, self.order, shared)

    def evaluate(self, x: Array) -> Evaluation:
        """Return the residuals of all terms, in their order."""
        path = self.path(x)
        blocks = deque(self._terms(path))
        rows = sum(len(block.values) for block in blocks)
        width = min(max([1, *(block.jacobian.shape[1] for block in blocks)]), self.steps) * self.dimension
        sizes.require_at_most(rows * width, sizes.MATRIX_ENTRIES, "entries in the Jacobian")
        jacobian = RowShifted(
            np.zeros((rows, width)),
            np.empty(rows, np.int64),
            self.steps * self.dimension,
            np.zeros((rows, self._shared)),
        )
        values, modes, keys = np.empty(rows), np.empty(rows, np.int64), np.arange(rows)
        layout, first = _Layout(self.steps, self._held, self._prefix(path.shared)[1]), 0
        for index in range(len(blocks)):
            block = blocks.popleft()  # so that its memory is freed as the Jacobian's is filled
            span = slice(first, first + len(block.values))
            if (
                block.jacobian.ndim != 3
                or block.jacobian.shape[::2] != (len(block.steps), self.dimension)
                or len(block.steps) != len(block.values)
            ):
                raise InvalidInput(
                    f"terms {index} need R steps, R values and a Jacobian of shape (R, W, {self.dimension})"
                )
            if block.shared_jacobian is not None and self._shared:
                jacobian.border[span] = block.shared_jacobian
            steps, entries = np.ascontiguousarray(block.steps, np.int64), np.ascontiguousarray(block.jacobian, float)
            if not _place(steps, entries, layout, jacobian, first):
                raise InvalidInput(f"terms {index} read further back than the order, {self.order}")
            values[span], modes[span] = block.values, int(block.mode)
            keys[span] = (index << _KEY_BITS) + (keys[span] - first if block.keys is None else block.keys)
            first = span.stop
        return Evaluation(values, jacobian, modes, keys, self._quadratic)
