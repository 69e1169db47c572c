"""Three-vectors and rigid transforms as tuples, which kernels keep in registers.

Their numbers may be lanes, and so may those of an array that has one more axis.
"""

from komo_ros.common.arrays import Array
from komo_ros.common.lanes import root
from komo_ros.common.tracing import formula

Vector = tuple[float, float, float]
Transform = tuple[Vector, Vector, Vector, Vector]  # the x, y and z axes, then the origin

ZERO = (0.0, 0.0, 0.0)


def pack(matrix: Array) -> Array:
    """Return homogeneous transforms (..., 4, 4) in the layout of `Transform`, (..., 4, 3)."""
    return matrix[..., :3, :].swapaxes(-1, -2)


@formula
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@formula
def sub(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@formula
def scale(a: Vector, s: float) -> Vector:
    return a[0] * s, a[1] * s, a[2] * s


@formula
def add_scaled(a: Vector, b: Vector, s: float) -> Vector:
    return a[0] + b[0] * s, a[1] + b[1] * s, a[2] + b[2] * s


@formula
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@formula
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@formula
def norm(a: Vector) -> float:
    return root(dot(a, a))


@formula
def vector(array: Array) -> Vector:
    return array[0], array[1], array[2]


@formula
def row(array: Array, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@formula
def set_row(array: Array, i: int, a: Vector) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@formula
def load(array: Array) -> Transform:
    return row(array, 0), row(array, 1), row(array, 2), row(array, 3)


@formula
def store(array: Array, T: Transform) -> None:
    for i in range(4):
        set_row(array, i, T[i])


@formula
def rotate(T: Transform, a: Vector) -> Vector:
    return add_scaled(add_scaled(scale(T[0], a[0]), T[1], a[1]), T[2], a[2])


@formula
def rotate_back(T: Transform, a: Vector) -> Vector:
    return dot(T[0], a), dot(T[1], a), dot(T[2], a)


@formula
def apply(T: Transform, point: Vector) -> Vector:
    return add(rotate(T, point), T[3])


@formula
def apply_back(T: Transform, point: Vector) -> Vector:
    return rotate_back(T, sub(point, T[3]))


@formula
def compose(T_a_b: Transform, T_b_c: Transform) -> Transform:
    """Return T_a_c."""
    return rotate(T_a_b, T_b_c[0]), rotate(T_a_b, T_b_c[1]), rotate(T_a_b, T_b_c[2]), apply(T_a_b, T_b_c[3])


@formula
def relative(T_a_b: Transform, T_a_c: Transform) -> Transform:
    """Return T_b_c."""
    return (
        rotate_back(T_a_b, T_a_c[0]),
        rotate_back(T_a_b, T_a_c[1]),
        rotate_back(T_a_b, T_a_c[2]),
        apply_back(T_a_b, T_a_c[3]),
    )
