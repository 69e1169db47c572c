"""Items in viser's scene."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Sphere
from komo_ros.view.items import Changes, Item, Key, Polyline, Solid, shrinking

_PIXELS = 600  # of a line's width, for each metre
_NUMBERS = itertools.count()


def _triangles(shape: Box | Sphere | Cylinder | Capsule | Mesh) -> Any:
    from trimesh import creation  # slow to import

    if isinstance(shape, Box):
        return creation.box(shape.size)
    if isinstance(shape, Sphere):
        return creation.icosphere(2, shape.radius)
    if isinstance(shape, Cylinder):
        return creation.cylinder(shape.radius, shape.height, sections=48)
    return creation.capsule(shape.height, shape.radius) if isinstance(shape, Capsule) else shape


def put_at(node: Any, pose: Array) -> None:
    """Put one of viser's nodes at a pose (4, 4)."""
    node.position, node.wxyz = pose[:3, 3], np.roll(Rotation.from_matrix(pose[:3, :3]).as_quat(), 1)


def _add(scene: Any, item: Solid | Polyline) -> Any:
    name, (*color, opacity) = f"/{item.group}/{next(_NUMBERS)}", item.color
    rgb = tuple(round(255 * part) for part in color)
    if isinstance(item, Polyline):
        pairs = np.stack([item.points[:-1], item.points[1:]], axis=1)
        return scene.add_line_segments(name, pairs, np.array(color), line_width=_PIXELS * item.width)
    if isinstance(shape := item.shape, PointCloud):
        node = scene.add_point_cloud(name, shape.points, rgb, point_size=2 * shape.radius)
    else:
        mesh, see_through, (factors, shift) = _triangles(shape), opacity < 1, shrinking(shape, item.inset)
        looks = {"opacity": opacity if see_through else None, "cast_shadow": not see_through, "flat_shading": True}
        side = "double" if mesh is shape else "front"
        node = scene.add_mesh_simple(name, mesh.vertices * factors + shift, mesh.faces, color=rgb, side=side, **looks)
    put_at(node, item.pose)
    return node


class Layer:
    """Sends only what has changed. It leaves out labels, and what moves with a link, which the robot brings along."""

    def __init__(self, server: Any) -> None:
        self._server, self._changes, self._nodes = server, Changes(), dict[Key, Any]()

    def show(self, items: Iterable[Item]) -> None:
        """Replace what this layer shows."""
        before = self._changes.shown
        changed, gone = self._changes.to(items)
        with self._server.atomic():
            for key in (*changed, *gone):
                old, item = before.get(key), changed.get(key)
                if isinstance(item, Solid) and isinstance(old, Solid) and key in self._nodes and _only_moved(old, item):
                    put_at(self._nodes[key], item.pose)
                    continue
                if key in self._nodes:
                    self._nodes.pop(key).remove()
                if isinstance(item, Polyline) or (isinstance(item, Solid) and not item.link):
                    self._nodes[key] = _add(self._server.scene, item)


def _only_moved(old: Solid, new: Solid) -> bool:
    return (old.shape, old.color, old.inset, old.link) == (new.shape, new.color, new.inset, new.link)
