"""The items of a picture as markers on a MarkerArray topic."""

import itertools
import textwrap
import time
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Sphere, mesh_source
from komo_ros.description.xacro import public_name
from komo_ros.ros.base import to_messages
from komo_ros.ros.tuning import TUNING
from komo_ros.view.items import Changes, Color, Item, Key, Label, Polyline, Solid, shrinking, spheres_of, triangles_of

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
    halvings = (max(count * TUNING.max_shape_points - 1, 0) // TUNING.max_scene_points).bit_length()
    return max(TUNING.max_shape_points >> halvings, TUNING.min_shape_points)


def plain(kind: int, color: Color, scale: Iterable[float]) -> Any:
    """Return a marker at the origin."""
    marker = Marker(type=kind, color=ColorRGBA(**dict(zip("rgba", color, strict=True))))
    marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
    return marker


def _simple(shape: Mesh | PointCloud, most: int) -> tuple[list[Any], float]:
    known = _SIMPLE.setdefault(shape, {})
    if most not in known:
        rows, radius = (triangles_of(shape, most // 3), 0.5) if isinstance(shape, Mesh) else spheres_of(shape, most)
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
        points, size = _simple(shape, min(most, TUNING.max_ghost_points) if solid.inset else most)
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
    marker.pose = to_messages.pose(Pose((label.position + np.array([0.0, 0.0, height])).tolist()))
    return marker


def markers_of(item: Item, most: int) -> list[Any]:
    """Return an item's markers, as yet unnamed, with at most so many points for an inline shape."""
    if isinstance(item, Polyline):
        marker = plain(Marker.LINE_STRIP, item.color, (item.width, 0.0, 0.0))
        marker.points = to_messages.points(item.points)
        return [marker]
    return [_label(item)] if isinstance(item, Label) else _solid(item, most)


class Canvas:
    """Sends what has lately changed, and all of it to a new viewer and every few seconds. One thread uses it."""

    def __init__(self, publisher: Any, frame: str) -> None:
        self._publisher, self._frame, self._changes = publisher, frame, Changes()
        self._markers: dict[Key, list[Any]] = {}
        self._numbers = itertools.count(1)
        self._viewers, self._most, self._due = 0, 0, 0.0
        self._deleted = False  # anything, since the whole picture was last sent
        self._recent: dict[tuple[str, int], tuple[float, Any]] = {}
        self._whole: bytes | None = None

    @property
    def is_watched(self) -> bool:
        """Whether anybody subscribes."""
        return bool(self._publisher.get_subscription_count())

    def _command(self, action: int, **name: object) -> Any:
        marker = Marker(action=action, **name)
        marker.header.frame_id = self._frame
        return marker

    def _replace(self, key: Key, item: Item | None) -> list[Any]:
        """Return the markers that put an item in the place of a key's last."""
        old = self._markers.pop(key, [])
        new = [] if item is None else markers_of(item, self._most)
        for index, marker in enumerate(new):
            marker.ns, marker.id = key[0], old[index].id if index < len(old) else next(self._numbers)
            marker.header.frame_id = marker.header.frame_id or self._frame
        if new:
            self._markers[key] = new
        self._deleted |= len(old) > len(new)
        return new + [self._command(Marker.DELETE, ns=marker.ns, id=marker.id) for marker in old[len(new) :]]

    def _updates(self, items: Iterable[Item]) -> list[Any]:
        changed, gone = self._changes.to(items)
        if changed or gone:
            inline = {key: item for key, item in self._changes.shown.items() if is_inline(item)}
            if (most := points_for_each(sum(key[0] in ("obstacles", "held") for key in inline))) != self._most:
                self._most, changed = most, inline | changed
        updates = [update for key in gone for update in self._replace(key, None)]
        return updates + [update for key, item in changed.items() for update in self._replace(key, item)]

    def _with_recent(self, updates: list[Any]) -> list[Any]:
        now = time.monotonic()
        self._recent = {name: entry for name, entry in self._recent.items() if now < entry[0] + TUNING.resend_window}
        self._recent |= {(update.ns, update.id): (now, update) for update in updates}
        return [update for _, update in self._recent.values()]

    def show(self, items: Iterable[Item]) -> None:
        """Replace the picture."""
        try:
            updates = self._updates(items)
        except Exception:
            self._changes, self._markers, self._recent, self._viewers = Changes(), {}, {}, 0  # to start from nothing
            raise
        updates = updates and self._with_recent(updates)
        viewers = self._publisher.get_subscription_count()
        joined, self._viewers, self._whole = viewers > self._viewers, viewers, None if updates else self._whole
        if not self._markers:
            if updates or joined:
                self._publisher.publish(MarkerArray(markers=[self._command(Marker.DELETEALL)]))
        elif joined or time.monotonic() > self._due:
            everything = [marker for markers in self._markers.values() for marker in markers]
            if joined or self._deleted:  # which makes RViz build each marker anew
                self._publisher.publish(MarkerArray(markers=[self._command(Marker.DELETEALL), *everything]))
            else:
                self._whole = self._whole or serialize_message(MarkerArray(markers=everything))
                self._publisher.publish(self._whole)
            self._due, self._deleted = time.monotonic() + TUNING.resend_period, False
        elif updates:
            self._publisher.publish(MarkerArray(markers=updates))
