"""An oriented box around triangles or points (E, corners, 3): choosing its axes, and fitting it."""

import numpy as np

from komo_ros.common.arrays import Array, Record
from komo_ros.common.jit import inner_kernel
from komo_ros.common.lanes import Number, larger, smaller
from komo_ros.common.tracing import formula
from komo_ros.common.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    cross,
    dot,
    norm,
    rotate,
    rotate_back,
    scale,
    store,
    sub,
)

SAMPLED = 64  # about this many elements decide a box's axes
_WEIGHED = 256  # corners, at most about, by which two boxes are compared
_TURNS = 7  # about each axis, each half as far as the last


@formula
def corner(elements: Array, e: int, k: int) -> Vector:
    """Return corner `k` of element `e`."""
    return elements[e, k, 0], elements[e, k, 1], elements[e, k, 2]


@formula
def _widened(low: Vector, high: Vector, point: Vector) -> tuple[Number, Number]:
    return tuple(map(smaller, point, low)), tuple(map(larger, point, high))


@inner_kernel
def _main_direction(spread: Transform, across: Vector) -> Vector:
    """Return the direction of most spread among those at right angles to `across`, by power iteration."""
    seed = (0.9, 0.3, 0.2) if abs(across[0]) < 0.7 else (0.2, 0.9, 0.3)
    direction = candidate = seed
    for _ in range(7):
        candidate = add_scaled(candidate, across, -dot(candidate, across))
        if not norm(candidate) > 1e-12:
            break
        direction = scale(candidate, 1.0 / norm(candidate))
        candidate = rotate(spread, rotate(spread, direction))
    direction = add_scaled(direction, across, -dot(direction, across))
    return scale(direction, 1.0 / norm(direction))


@inner_kernel
def _principal_axes(elements: Array) -> Transform:
    stride = (len(elements) // SAMPLED) | 1
    mean, x, y, z, count = ZERO, ZERO, ZERO, ZERO, 0
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            mean, count = add(mean, corner(elements, e, k)), count + 1
    mean = scale(mean, 1.0 / count)
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            p = sub(corner(elements, e, k), mean)
            x, y, z = add_scaled(x, p, p[0]), add_scaled(y, p, p[1]), add_scaled(z, p, p[2])
    size = 1.0 / max(x[0] + y[1] + z[2], 1e-300)
    spread = scale(x, size), scale(y, size), scale(z, size), ZERO
    x = _main_direction(spread, ZERO)
    y = _main_direction(spread, x)
    return x, y, cross(x, y), ZERO


@inner_kernel
def _span(elements: Array, axes: Transform, stride: int) -> tuple[Vector, Vector]:
    low, high = (np.inf, np.inf, np.inf), (-np.inf, -np.inf, -np.inf)
    for e in range(0, len(elements), stride):
        for k in range(elements.shape[1]):
            low, high = _widened(low, high, rotate_back(axes, corner(elements, e, k)))
    return low, high


@inner_kernel
def _bulk(elements: Array, axes: Transform) -> float:
    """Return about the volume of the box with these axes, padded so that flat ones differ too."""
    corners = len(elements) * elements.shape[1]
    low, high = _span(elements, axes, (corners // min(_WEIGHED, 32 + corners // 8)) | 1)
    x, y, z = sub(high, low)
    pad = 0.02 * (x + y + z)
    return (x + pad) * (y + pad) * (z + pad)


@inner_kernel
def tight_axes(elements: Array, inherited: Transform, searches: bool) -> tuple[Transform, bool]:
    """Return the inherited axes, or else the principal ones if their box is clearly smaller, and whether they stayed.

    A cell's walls are at right angles, which the principal axes of several of them are not. If it `searches`, the axes
    are turned for as long as that makes the box smaller, which finds the walls' own.
    """
    axes = _principal_axes(elements)
    bulk, other = _bulk(elements, axes), _bulk(elements, inherited)
    stays = other < 1.05 * bulk
    if stays:
        axes, bulk = inherited, other
    for trial in range(6 * _TURNS * searches):
        slope, (x, y, z, _) = (0.4 - 0.8 * (trial & 1)) / (1 << trial // 6), axes
        cosine = 1.0 / np.sqrt(1.0 + slope * slope)
        turned = scale(add_scaled(x, y, slope), cosine), scale(add_scaled(y, x, -slope), cosine), z, ZERO
        other = _bulk(elements, turned)
        if other < 0.98 * bulk:
            axes, bulk, stays = turned, other, False
        if trial & 1:
            axes = axes[1], axes[2], axes[0], ZERO
    return axes, stays


@inner_kernel
def fit(node: Record, elements: Array, axes: Transform) -> None:
    """Set the node's box to the smallest with these axes that holds the elements."""
    low, high = _span(elements, axes, np.int64(1))  # type: ignore[arg-type]
    half = scale(sub(high, low), 0.5)
    store(node.box, (axes[0], axes[1], axes[2], rotate(axes, scale(add(low, high), 0.5))))
    node.half[0], node.half[1], node.half[2] = half
    node.radius = norm(half) + node.rounding
