"""RViz markers: a latched picture of the scene and the last plan, and an animated preview."""

import os
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from komo_ros.collision.scene import Scene
from komo_ros.description.pose import Pose
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Sphere, mesh_source
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Result
from komo_ros.ros import to_messages
from komo_ros.ros.posed import Posed
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.view.drawing import HELD, ROBOT, Color, Outcome, Solid, obstacle_solids, robot_solids

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_MOST_POINTS = 15_000  # of one marker; a larger mesh or cloud is thinned, since publishing blocks all threads
_LINE_WIDTH, _PAUSE = 0.006, 1.0
_POINTS: "weakref.WeakKeyDictionary[Mesh | PointCloud, list[Any]]" = weakref.WeakKeyDictionary()


def _uri(path: Path) -> str:
    """Return a name that RViz can also resolve on another machine, where there is one."""
    for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        if path.is_relative_to(Path(prefix) / "share"):
            return f"package://{path.relative_to(Path(prefix) / 'share')}"
    return path.as_uri()


def _marker(kind: int, group: str, color: Color, scale: tuple[float, ...]) -> Any:
    marker = Marker(type=kind, ns=group, color=ColorRGBA(**dict(zip("rgba", color, strict=True))))
    marker.scale.x, marker.scale.y, marker.scale.z = scale
    return marker


def _solid_markers(solid: Solid) -> list[Any]:
    group, name, shape, T, color = solid
    if isinstance(shape, Capsule):
        ends = [T @ Pose((0, 0, side * shape.height / 2)).matrix for side in (-1, 1)]
        parts = [
            solid._replace(shape=Cylinder(shape.height, shape.radius)),
            *(solid._replace(shape=Sphere(shape.radius), pose=end) for end in ends),
        ]
        return [marker for part in parts for marker in _solid_markers(part)]
    if isinstance(shape, Box):
        marker = _marker(Marker.CUBE, group, color, tuple(shape.size))
    elif isinstance(shape, Sphere):
        marker = _marker(Marker.SPHERE, group, color, (2 * shape.radius,) * 3)
    elif isinstance(shape, Cylinder):
        marker = _marker(Marker.CYLINDER, group, color, (2 * shape.radius, 2 * shape.radius, shape.height))
    elif isinstance(shape, Mesh) and (file := mesh_source(shape)):
        marker = _marker(Marker.MESH_RESOURCE, group, color, file[1])
        marker.mesh_resource = _uri(file[0])
    else:
        if shape not in _POINTS:
            rows = shape.vertices[shape.faces] if isinstance(shape, Mesh) else shape.points
            _POINTS[shape] = to_messages.points(rows[:: -(-rows.size // (3 * _MOST_POINTS))].reshape(-1, 3))
        kind, size = (Marker.TRIANGLE_LIST, 1.0) if isinstance(shape, Mesh) else (Marker.SPHERE_LIST, 2 * shape.radius)
        marker = _marker(kind, group, color, (size,) * 3)
        marker.points = _POINTS[shape]
    marker.pose, marker.text = to_messages.pose(Pose.from_matrix(T)), name
    return [marker]


class Markers:
    """Draws in a lane of its own, and only the latest state of things."""

    def __init__(self, node: Any, planner: Planner, wake: Callable[[], None]) -> None:
        self._planner, self._lane = planner, Lane("marker", 0, wake)
        self._still = node.create_publisher(MarkerArray, "~/markers", LATCHED)
        self._moving = node.create_publisher(MarkerArray, "~/preview", 1)
        self._scene: Scene | None = None
        self._planned: tuple[Posed, Result] | None = None
        self._outcome: Outcome | None = None
        self._began, self._previewing = 0.0, False

    def _array(self, markers: list[Any], delete_others: bool) -> Any:
        for number, marker in enumerate(markers, 1):
            marker.id, marker.header.frame_id = number, marker.header.frame_id or self._planner.robot.links[0].name
        first = Marker(action=Marker.DELETEALL)
        first.header.frame_id = self._planner.robot.links[0].name
        return MarkerArray(markers=[first] * delete_others + markers)

    def _draw(self, scene: Scene, planned: tuple[Posed, Result] | None) -> None:
        outcome = None if planned is None else Outcome(planned[0].planner, planned[0].request, planned[1])
        own, touching = ((), None) if planned is None else (planned[0].own_obstacles, planned[1].contact)
        solids = obstacle_solids([*scene.obstacles, *own], touching or ()) + (outcome.robots() if outcome else [])
        markers = [marker for solid in solids for marker in _solid_markers(solid)]
        for held in (obstacle for obstacle in scene.obstacles if obstacle.link):
            for marker in _solid_markers(Solid("held", held.name, held.shape, held.pose.matrix, HELD)):
                marker.header.frame_id, marker.frame_locked = held.link, True
                markers.append(marker)
        for group, points, color in outcome.lines() if outcome else ():
            markers.append(_marker(Marker.LINE_STRIP, group, color, (_LINE_WIDTH, 0.0, 0.0)))
            markers[-1].points = to_messages.points(np.asarray(points))
        self._still.publish(self._array(markers, True))
        if self._previewing:
            self._moving.publish(self._array([], True))
        self._outcome, self._began, self._previewing = outcome, time.monotonic(), False

    def _animate(self, outcome: Outcome) -> None:
        if (trajectory := outcome.result.trajectory) is not None:
            q = trajectory.sample((time.monotonic() - self._began) % (trajectory.duration + _PAUSE))
            solids = robot_solids(outcome.setting[0], q, "preview", (*ROBOT[:3], 0.7))
            self._moving.publish(self._array([marker for solid in solids for marker in _solid_markers(solid)], False))
            self._previewing = True

    def update(self, scene: Scene, planned: tuple[Posed, Result] | None, hurry: bool) -> None:
        """Redraw if anything changed, or else move the preview on. In a `hurry`, redraw about once a second."""
        if len(self._lane) or (hurry and time.monotonic() - self._began < 1.0):
            return
        if scene is not self._scene or planned is not self._planned:
            self._scene, self._planned = scene, planned
            self._lane.submit(lambda: self._draw(scene, planned))
        elif (outcome := self._outcome) is not None and self._moving.get_subscription_count():
            self._lane.submit(lambda: self._animate(outcome))
