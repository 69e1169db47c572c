import numpy as np
import pytest
from scipy.optimize import minimize

from komo_ros.optim import RowShifted
from komo_ros.optim.banded import factorize, multiply, reset, solve_in_place, substitute, zeros
from komo_ros.optim.merit import Iterate, Squares, newton_step
from komo_ros.optim.problem import compressed
from komo_ros.optim.residuals import add_gram

SHAPES = [
    (1, 1, 0),
    (12, 3, 0),
    (12, 12, 0),
    (30, 7, 1),
    (30, 7, 3),
    (40, 16, 1),
    (41, 32, 0),
    (40, 17, 0),
    (70, 33, 2),
    (90, 56, 1),
]


def random_rows(columns, width, shared):
    random = np.random.default_rng(columns + width + shared)
    rows = 3 * columns
    shifts, values = random.integers(columns, size=rows), random.normal(size=(rows, width))
    for row, stride in zip(values, random.integers(1, 4, rows), strict=True):  # evenly spaced entries, as limits have
        row[np.arange(width) % stride != stride - 1] = 0
    values[shifts[:, None] + np.arange(width) >= columns] = 0
    matrix, full = (
        RowShifted(values, shifts, columns, random.normal(size=(rows, shared))),
        np.zeros((rows, columns + width)),
    )
    for i in range(rows):
        full[i, shifts[i] : shifts[i] + width] = values[i]
    return matrix, np.hstack([full[:, :columns], matrix.border]), random


@pytest.mark.parametrize("shape", SHAPES)
def test_products_and_solve_equal_dense(shape):
    matrix, full, random = random_rows(*shape)
    x, y, weights = random.normal(size=full.shape[1]), random.normal(size=len(full)), random.random(len(full))
    assert matrix.to_dense() == pytest.approx(full)
    assert RowShifted.from_dense(full).to_dense() == pytest.approx(full)
    assert matrix.dot(x) == pytest.approx(full @ x)
    assert matrix.transpose_dot(y) == pytest.approx(full.T @ y)

    band, product, expected = matrix.gram(weights).band, np.empty(shape[0]), full.T * weights @ full
    assert band.shape == shape[:2]
    multiply(band, x, product)
    assert product == pytest.approx(expected[: shape[0], : shape[0]] @ x[: shape[0]])

    gram, factor, right = zeros(*shape), zeros(*shape), expected @ x + 0.1 * x
    reset(gram, 0.1)
    add_gram(compressed(matrix), weights, gram)
    assert factorize(gram, factor, 0)
    substitute(factor, right)
    assert right == pytest.approx(x)

    for first in (shape[0] - 1, shape[0] // 2, shape[0] // 3):
        gram.band[first, 0] += 1.0
        expected[first, first] += 1.0
        assert factorize(gram, factor, first)
        substitute(factor, right := expected @ x + 0.1 * x)
        assert right == pytest.approx(x)
    right = expected @ x + 0.1 * x
    assert solve_in_place(gram, right) and right == pytest.approx(x)


@pytest.mark.parametrize("corner", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_noticed(corner):
    banded, bordered = zeros(2, 2, 0), zeros(1, 1, 1)
    for matrix in (banded, bordered):
        reset(matrix, 1.0)
    banded.band[1, 0] = bordered.border[0, 1] = corner
    assert not factorize(banded, banded, 0) and not factorize(bordered, bordered, 0)


def test_the_step_minimises_one_sided_squares():
    matrix, full, random = random_rows(30, 7, 1)
    squares = Squares(random.normal(size=90), random.random(90), random.random(90) < 0.7)

    def model(step):
        values = squares.residuals + full @ step
        return squares.weights @ np.where(squares.one_sided, np.maximum(values, 0), values) ** 2 + 0.1 * step @ step

    step, _, _, decrease, *_ = newton_step(Iterate(np.zeros(31), compressed(matrix)), squares, 1.0, 0.1, 100)
    assert decrease == pytest.approx(model(np.zeros(31)) - model(step))
    assert decrease == pytest.approx(model(np.zeros(31)) - minimize(model, np.zeros(31)).fun, rel=1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_with_few_rows_far_along_the_step_is_still_the_minimum_and_its_decrease_true(seed):
    """The rows that change sides then leave most of the factor as it is."""
    random = np.random.default_rng(seed)
    matrix, full, _ = random_rows(41, 16, 2)
    one_sided, band = (matrix.shifts > 3 * seed) & (random.random(123) < 0.8), np.tile([2.0, -0.7], (41, 1))
    band[-1, 1], squares = 0.0, Squares(random.normal(size=123), random.random(123), one_sided)
    kernel, pull = np.zeros((43, 43)), np.append(random.normal(size=41), [0, 0])
    kernel[:41, :41] = 2 * np.eye(41) - 0.7 * (np.eye(41, k=1) + np.eye(41, k=-1))

    def model(step):
        values = squares.residuals + full @ step
        values = np.where(one_sided, np.maximum(values, 0), values)
        return squares.weights @ values**2 + step @ (kernel @ step + 2 * pull + 0.1 * step)

    point = Iterate(np.zeros(43), compressed(matrix), (band, pull))
    step, _, _, decrease, *_ = newton_step(point, squares, 1.0, 0.1, 100)
    assert decrease == pytest.approx(model(np.zeros(43)) - model(step), rel=1e-9)
    assert decrease == pytest.approx(model(np.zeros(43)) - minimize(model, np.zeros(43)).fun, rel=1e-2)


@pytest.mark.parametrize("joints", [2, 7, 20])
@pytest.mark.parametrize("couplings", [0, 1, 6])
def test_joints_that_few_rows_couple_are_solved_as_if_dense(joints, couplings):
    random, size = np.random.default_rng(joints + couplings), 9 * joints
    steps = np.triu(np.tril(random.normal(size=(9, 9))), -3)
    full = np.kron(steps.T @ steps + np.eye(9), np.eye(joints))
    for first in random.integers(6 * joints, size=couplings):
        row = np.zeros(size)
        row[first + random.choice(3 * joints, 2, replace=False)] = random.normal(size=2)
        full += np.outer(row, row)
    matrix, right = zeros(size, 4 * joints, 0), random.normal(size=size)
    for k in range(4 * joints):
        matrix.band[: size - k, k] = full.diagonal(k)
    expected = np.linalg.solve(full, right)
    assert solve_in_place(matrix, right) and right == pytest.approx(expected)
