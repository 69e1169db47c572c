"""SIMD functions give on sixteen lanes what NumPy gives on each number."""

import numba
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from komo_ros.common import numerics
from komo_ros.jit import simd
from komo_ros.jit.simd import (
    LANES,
    below,
    cosine_and_sine,
    first_lane,
    item,
    lane_sum,
    last_lane,
    set_item,
    simd_function,
)


@simd_function
def mixed(a, b):
    return simd.larger(1.0 - a * b, simd.root(simd.size(a))) / 2.0 + simd.smaller(-a, b)


@numba.njit
def on_lanes(given, out):
    a, b = item(given, 0), item(given, 1)
    cosine, sine = cosine_and_sine(a)
    set_item(out, 0, cosine)
    set_item(out, 1, sine)
    set_item(out, 2, mixed(a, b))
    return below(a, b), first_lane(below(a, b)), last_lane(below(a, b)), lane_sum(b), mixed(1.5, -2.0)


@pytest.mark.parametrize("seed", range(5))
def test_each_lane_has_the_value_of_its_own_numbers(seed):
    given, out = np.random.default_rng(seed).uniform(-20, 20, (2, LANES)).astype("f4"), np.zeros((3, LANES), "f4")
    bits, first, last, total, single = on_lanes(given, out)
    (a, b), less = given.astype(float), np.flatnonzero(given[0] < given[1])
    assert out[:2] == pytest.approx(np.array([np.cos(a), np.sin(a)]), abs=5e-6)
    assert out[2] == pytest.approx(np.maximum(1 - a * b, np.sqrt(abs(a))) / 2 + np.minimum(-a, b), rel=1e-5)
    assert (bits, first, last) == ((1 << less).sum(), less[0], less[-1])
    assert total == pytest.approx(b.sum(), abs=1e-4) and single == 0.0


def test_a_simd_function_that_branches_is_refused():
    @simd_function
    def branching(a):
        return a if a - 1.0 else -a

    with pytest.raises(Exception, match="cannot branch"):
        numba.njit(lambda a: branching(a))(1.0)


def test_rotations_equal_scipy_s_also_at_half_turns():
    turns = Rotation.from_rotvec(np.vstack([Rotation.random(50, 0).as_rotvec(), np.pi * np.eye(3), np.zeros(3)]))
    assert numerics.matrices_of(3 * turns.as_quat()) == pytest.approx(turns.as_matrix())
    assert abs((numerics.quaternions_of(turns.as_matrix()) * turns.as_quat()).sum(axis=1)) == pytest.approx(1)
    for matrix in turns.as_matrix():
        vector, axes = numerics.rotation_vector(matrix), numerics.axes_around(matrix[2])
        assert Rotation.from_rotvec(vector).as_matrix() == pytest.approx(matrix) and np.linalg.norm(vector) < 3.15
        assert axes[0] == pytest.approx(matrix[2]) and np.cross(axes[0], axes[1]) == pytest.approx(axes[2])
