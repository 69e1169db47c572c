"""What a picture is made of, whatever shows it, and what has changed from one picture to the next."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, Shape, Sphere

Color = tuple[float, float, float, float]
Key = tuple[str, str, int]  # an item's group and name, and how many of both came before it

ROBOT: Color = (0.2, 0.45, 0.8, 1.0)
PLAN: Color = (0.35, 0.6, 0.9, 1.0)
OBSTACLE: Color = (0.72, 0.66, 0.56, 1.0)
CLOUD: Color = (0.42, 0.39, 0.33, 1.0)  # darker, since points are drawn with no shade
TOUCHED: Color = (1.0, 0.7, 0.2, 0.55)
HELD: Color = (0.55, 0.3, 0.7, 1.0)
PATH: Color = (1.0, 0.55, 0.0, 1.0)
GREEN: Color = (0.1, 0.85, 0.25, 1.0)
RED: Color = (1.0, 0.15, 0.12, 1.0)
GREY: Color = (0.65, 0.65, 0.65, 1.0)

_LEAST_SCALE = 0.8


class Solid(NamedTuple):
    """A shape at a pose (4, 4) in the root frame, or in that of the `link` which it moves with."""

    group: str
    name: str  # of its link or obstacle
    shape: Shape
    pose: Array
    color: Color
    inset: float = 0.0  # metres by which it is drawn smaller, so that no face of it lies in one of the robot's
    link: str | None = None


class Polyline(NamedTuple):
    """Points (P, 3) in the root frame."""

    group: str
    points: Array
    color: Color
    width: float = 0.008  # metres


class Label(NamedTuple):
    """A sentence about a place (3,) in the root frame."""

    group: str
    text: str
    place: Array
    color: Color


Item = Solid | Polyline | Label


def faded(color: Color, opacity: float) -> Color:
    """Return a colour with another opacity."""
    return (*color[:3], opacity)


def shrinking(shape: Shape, inset: float) -> tuple[Array, Array]:
    """Return the factors (3,) and then the shift (3,) that take `inset` off each side of a shape."""
    center = np.zeros(3)
    if isinstance(shape, Box):
        size = np.array(shape.size)
    elif isinstance(shape, Sphere | Cylinder | Capsule):
        size = np.array([2 * shape.radius, 2 * shape.radius, getattr(shape, "height", 2 * shape.radius)])
    elif isinstance(shape, Mesh) and inset:
        low, high = shape.vertices.min(axis=0), shape.vertices.max(axis=0)
        center, size = (low + high) / 2, np.maximum(high - low, 1e-9)
    else:
        return np.ones(3), center
    factors = np.maximum(1 - 2 * inset / size, _LEAST_SCALE)
    return factors, (1 - factors) * center


def _alike(first: Item, second: Item) -> bool:
    return first is second or all(
        np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b  # type: ignore[arg-type]
        for a, b in zip(first, second, strict=True)
    )


class Changes:
    """`shown` is the last picture. An item keeps its key from one to the next."""

    def __init__(self) -> None:
        self.shown: dict[Key, Item] = {}
        self._items: Iterable[Item] = ()

    def to(self, items: Iterable[Item]) -> tuple[dict[Key, Item], list[Key]]:
        """Take the next picture. Return what is new or different in it, and what is gone."""
        if items is self._items:
            return {}, []
        old, counts = self.shown, Counter[tuple[str, str]]()
        self.shown, self._items = {}, items
        for item in items:
            kind = item.group, f"'{item.name}'" if isinstance(item, Solid) else type(item).__name__
            self.shown[(*kind, counts[kind])] = item
            counts[kind] += 1
        changed = {key: item for key, item in self.shown.items() if key not in old or not _alike(old[key], item)}
        return changed, [key for key in old if key not in self.shown]
