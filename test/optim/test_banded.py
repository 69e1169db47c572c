import numpy as np
import pytest
from scipy.optimize import minimize

from komo_ros.optim import RowShifted
from komo_ros.optim.banded import Banded, add_diagonal, factorize, multiply, substitute
from komo_ros.optim.step import Squares, minimize_squares

SHAPES = [(1, 1, 0), (12, 3, 0), (12, 12, 0), (30, 7, 1), (30, 7, 3)]


def random_rows(columns, width, shared):
    random = np.random.default_rng(columns + width + shared)
    rows = 3 * columns
    shifts, values = random.integers(columns, size=rows), random.normal(size=(rows, width))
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

    gram, product, expected = matrix.gram(weights), np.empty(len(x)), full.T * weights @ full + 0.1 * np.eye(len(x))
    assert gram.band.shape == shape[:2]
    add_diagonal(gram, 0.1)
    multiply(gram, x, product)
    assert product == pytest.approx(expected @ x)
    assert factorize(gram)
    substitute(gram, product)
    assert product == pytest.approx(x)


@pytest.mark.parametrize("corner", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_noticed(corner):
    assert not factorize(Banded(np.array([[1.0, 0.0], [corner, 0.0]]), np.zeros((0, 2))))
    assert not factorize(Banded(np.ones((1, 1)), np.array([[0.0, corner]])))


def test_the_step_minimises_one_sided_squares():
    matrix, full, random = random_rows(30, 7, 1)
    squares = Squares(random.normal(size=90), random.random(90), random.random(90) < 0.7)

    def model(step):
        values = squares.residuals + full @ step
        return squares.weights @ np.where(squares.one_sided, np.maximum(values, 0), values) ** 2 + 0.1 * step @ step

    step, decrease = minimize_squares(
        matrix, squares, Banded(np.zeros((0, 1)), np.zeros((0, 0))), np.zeros(31), 0.1, 100
    )
    assert decrease == pytest.approx(model(np.zeros(31)) - model(step))
    assert decrease == pytest.approx(model(np.zeros(31)) - minimize(model, np.zeros(31)).fun, rel=1e-2)
