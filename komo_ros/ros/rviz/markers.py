"""From the items of a picture to markers."""

import textwrap
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from komo_ros.description.pose import Pose
from komo_ros.description.resources import public_name
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Sphere, mesh_source
from komo_ros.ros import to_messages
from komo_ros.view.items import Color, Item, Label, Polyline, Solid, shrinking
from komo_ros.view.simplify import balls_of, triangles_of

_MOST_POINTS, _FEWEST_POINTS, _ALL_POINTS = 15_000, 300, 120_000  # publishing blocks all threads
_GHOST_POINTS = 1_500  # of a mesh that is sent again at each frame
_LETTER, _SPACE, _ABOVE = 0.04, 0.014, 0.35  # metres
_COLUMNS, _ROWS = 44, 5
_SIMPLE: "weakref.WeakKeyDictionary[Mesh | PointCloud, dict[int, tuple[list[Any], float]]]" = (
    weakref.WeakKeyDictionary()
)


def is_inline(item: Item) -> bool:
    """Return whether an item is sent point by point."""
    shape = item.shape if isinstance(item, Solid) else None
    return isinstance(shape, PointCloud) or (isinstance(shape, Mesh) and not mesh_source(shape))


def points_for_each(count: int) -> int:
    """Return the points that each of so many inline shapes may have. It seldom changes, as all are then resent."""
    return max(_MOST_POINTS >> (max(count * _MOST_POINTS - 1, 0) // _ALL_POINTS).bit_length(), _FEWEST_POINTS)


def plain(kind: int, color: Color, scale: Iterable[float]) -> Any:
    """Return a marker at the origin."""
    marker = Marker(type=kind, color=ColorRGBA(**dict(zip("rgba", color, strict=True))))
    marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
    return marker


def _simple(shape: Mesh | PointCloud, most: int) -> tuple[list[Any], float]:
    known = _SIMPLE.setdefault(shape, {})
    if most not in known:
        rows, radius = (triangles_of(shape, most // 3), 0.5) if isinstance(shape, Mesh) else balls_of(shape, most)
        known[most] = to_messages.points(rows.reshape(-1, 3)), 2 * radius
    return known[most]


def _solid(solid: Solid, most: int) -> list[Any]:
    shape, color, T = solid.shape, solid.color, solid.pose
    if isinstance(shape, Capsule):
        ends = [T @ Pose((0, 0, side * shape.height / 2)).matrix for side in (-1, 1)]
        parts = [
            solid._replace(shape=Cylinder(shape.height, shape.radius)),
            *(solid._replace(shape=Sphere(shape.radius), pose=end) for end in ends),
        ]
        return [marker for part in parts for marker in _solid(part, most)]
    factors, shift = shrinking(shape, solid.inset)
    if isinstance(shape, Box):
        marker = plain(Marker.CUBE, color, factors * shape.size)
    elif isinstance(shape, Sphere):
        marker = plain(Marker.SPHERE, color, factors * 2 * shape.radius)
    elif isinstance(shape, Cylinder):
        marker = plain(Marker.CYLINDER, color, factors * (2 * shape.radius, 2 * shape.radius, shape.height))
    elif isinstance(shape, Mesh) and (file := mesh_source(shape)):
        marker = plain(Marker.MESH_RESOURCE, color, factors * file[1])
        marker.mesh_resource = public_name(file[0])
    else:
        points, size = _simple(shape, min(most, _GHOST_POINTS) if solid.inset else most)
        marker = plain(Marker.TRIANGLE_LIST if isinstance(shape, Mesh) else Marker.SPHERE_LIST, color, factors * size)
        marker.points = points
    marker.pose, marker.text = to_messages.pose(Pose.from_matrix(T @ Pose(shift.tolist()).matrix)), solid.name
    if solid.link is not None:
        marker.header.frame_id, marker.frame_locked = solid.link, True
    return [marker]


def _label(label: Label) -> Any:
    marker = plain(Marker.TEXT_VIEW_FACING, label.color, (_SPACE, 0.0, _LETTER))
    text = "".join(letter if " " <= letter <= "~" else "?" for letter in label.text[:1000])  # RViz's font has no more
    marker.text = textwrap.fill(text, _COLUMNS, max_lines=_ROWS, break_on_hyphens=False) or "?"
    height = _ABOVE + _LETTER * marker.text.count("\n") / 2
    marker.pose = to_messages.pose(Pose((label.place + np.array([0.0, 0.0, height])).tolist()))
    return marker


def markers_of(item: Item, most: int) -> list[Any]:
    """Return an item's markers, as yet unnamed, with at most so many points for an inline shape."""
    if isinstance(item, Polyline):
        marker = plain(Marker.LINE_STRIP, item.color, (item.width, 0.0, 0.0))
        marker.points = to_messages.points(item.points)
        return [marker]
    return [_label(item)] if isinstance(item, Label) else _solid(item, most)
