"""All that the node offers RViz: markers and an interactive marker. It works only while somebody looks."""

import itertools
import textwrap
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import (
    InteractiveMarker,
    InteractiveMarkerControl,
    InteractiveMarkerFeedback,
    InteractiveMarkerPose,
    InteractiveMarkerUpdate,
    Marker,
    MarkerArray,
    MenuEntry,
)
from visualization_msgs.srv import GetInteractiveMarkers

from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Sphere, mesh_source
from komo_ros.description.xacro import public_name
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.process import Process
from komo_ros.ros.tuning import TUNING
from komo_ros.view.display import LiveDisplay
from komo_ros.view.interactive import BACK, GoalMarker, RobotBackend
from komo_ros.view.items import Changes, Color, Item, Key, Label, Polyline, Solid, shrinking, spheres_of, triangles_of
from komo_ros.view.loop import Loop

_LETTER, _SPACE, _ABOVE = 0.04, 0.014, 0.35  # metres
_COLUMNS, _ROWS = 44, 40  # only a reason that names hundreds of things has more
_SIMPLE: "weakref.WeakKeyDictionary[Mesh | PointCloud, dict[int, tuple[list[Any], float]]]" = (
    weakref.WeakKeyDictionary()
)
_NAME, _HOME, _MARKER_DEPTH = "goal", "tool", 100
_SIZE, _BALL, _BALL_COLOR = 0.22, 0.07, (1.0, 1.0, 1.0, 0.35)  # metres
_X_ONTO = {"x": (0, 0, 0, 1), "y": (0, 0, 0.5**0.5, 0.5**0.5), "z": (0, -(0.5**0.5), 0, 0.5**0.5)}
_CHECKS = {None: "", True: "[x] ", False: "[ ] "}
_DEPTH = 5  # messages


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
    text = label.text[: 2 * _COLUMNS * _ROWS]
    text = "".join(letter if " " <= letter <= "~" else "?" for letter in text)  # RViz's font has no more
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


def _controls(name: str) -> list[Any]:
    """Return a ball that moves freely, and an arrow and a ring for each axis, which RViz draws; or just a button."""
    kind = InteractiveMarkerControl
    ball = plain(Marker.SPHERE, _BALL_COLOR, (_BALL,) * 3)
    if name == _HOME:
        return [kind(name="back", interaction_mode=kind.BUTTON, markers=[ball], description=BACK)]
    controls = [kind(name="move", interaction_mode=kind.MOVE_3D, always_visible=True, markers=[ball])]
    for axis, turn in _X_ONTO.items():
        orientation = to_messages.pose(Pose(orientation=turn)).orientation
        for verb, mode in (("move", kind.MOVE_AXIS), ("rotate", kind.ROTATE_AXIS)):
            controls.append(kind(name=f"{verb}_{axis}", interaction_mode=mode, orientation=orientation))
    return controls


class InteractiveGoal:
    """A `GoalMarker`, served through the service and two topics that an interactive marker consists of.

    Feedback comes on the side thread, so that no large message holds up a Stop. `heard` is called after each.
    """

    def __init__(self, process: Process, goal: GoalMarker, frame: str, heard: Callable[[], None]) -> None:
        node, self._goal, self._frame, self._heard = process.node, goal, frame, heard
        self._name, self._lock, self._number = node.get_fully_qualified_name(), threading.Lock(), 0
        self._ids: dict[tuple[str, str], int] = {}  # never reused, so an outdated menu cannot mean something else
        self._menu: list[tuple[str, str, bool | None]] = []
        self._poses: dict[str, Pose] = {}
        self._updates = node.create_publisher(InteractiveMarkerUpdate, f"~/{_NAME}/update", _MARKER_DEPTH)
        node.create_service(GetInteractiveMarkers, f"~/{_NAME}/get_interactive_markers", self._serve)
        topic = node.resolve_topic_name(f"~/{_NAME}/feedback")
        process.side_node.create_subscription(InteractiveMarkerFeedback, topic, self._hear, _MARKER_DEPTH)

    @property
    def is_watched(self) -> bool:
        """Whether anybody subscribes."""
        return bool(self._updates.get_subscription_count())

    def _id(self, parent: str, title: str) -> int:
        return self._ids.setdefault((parent, title), len(self._ids) + 1)

    def _marker(self, name: str) -> Any:
        pose, entries = to_messages.pose(self._poses[name]), dict[int, Any]()
        marker = InteractiveMarker(name=name, scale=_SIZE, pose=pose, controls=_controls(name))
        for parent, title, checked in self._menu:
            above, number = self._id("", parent) if parent else 0, self._id(parent, title)
            if above:
                entries.setdefault(above, MenuEntry(id=above, title=parent))
            entries[number] = MenuEntry(id=number, parent_id=above, title=_CHECKS[checked] + title)
        marker.header.frame_id, marker.menu_entries = self._frame, list(entries.values())
        return marker

    def _serve(self, _: Any, response: Any) -> Any:
        self.update()
        with self._lock:
            response.sequence_number, response.markers = self._number, [self._marker(name) for name in self._poses]
        return response

    def update(self) -> None:
        """Tell the viewers of a new menu or pose. While the mouse holds the marker, that would tear it away."""
        with self._lock:
            if self._goal.dragging and self._menu:
                return
            menu = [(entry.parent, entry.title, entry.checked) for entry in self._goal.menu()]
            poses = {_NAME: self._goal.pose()} | ({_HOME: home} if (home := self._goal.home()) else {})
            if (menu, poses) == (self._menu, self._poses):
                return
            before, same_menu = self._poses, menu == self._menu
            self._number, self._menu, self._poses = self._number + 1, menu, poses
            message = InteractiveMarkerUpdate(server_id=self._name, seq_num=self._number)
            message.type, message.erases = message.UPDATE, [name for name in before if name not in poses]
            for name, pose in poses.items():
                if not same_menu or name not in before:
                    message.markers.append(self._marker(name))
                elif pose != before[name]:
                    message.poses.append(InteractiveMarkerPose(name=name, pose=to_messages.pose(pose)))
                    message.poses[-1].header.frame_id = self._frame
            self._updates.publish(message)

    def _hear(self, feedback: Any) -> None:
        goal, event, p, q = self._goal, feedback.event_type, feedback.pose.position, feedback.pose.orientation
        if feedback.marker_name not in (_NAME, _HOME) or event == feedback.KEEP_ALIVE:
            return
        if event == feedback.MENU_SELECT:
            line = next((line for line, number in list(self._ids.items()) if number == feedback.menu_entry_id), None)
            goal.choose(*line or ("", f"entry {feedback.menu_entry_id}"))
        elif feedback.marker_name == _HOME:
            if event == feedback.BUTTON_CLICK:
                goal.choose("", BACK)
        elif feedback.header.frame_id not in ("", self._frame):
            goal.refuse(f"the goal must be given in '{self._frame}', not in '{feedback.header.frame_id[:100]}'")
        else:
            if event in (feedback.MOUSE_DOWN, feedback.MOUSE_UP):
                goal.dragging = event == feedback.MOUSE_DOWN
            goal.drag((p.x, p.y, p.z), (q.x, q.y, q.z, q.w))
        self._heard()


class Display:
    """The preview has a thread to itself, so that a large cloud does not make it stumble."""

    def __init__(self, process: Process, backend: RobotBackend, planner: Planner) -> None:
        node, frame, self._backend = process.node, planner.robot.links[0].name, backend
        latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._still = Canvas(node.create_publisher(MarkerArray, "~/markers", latched), frame)
        self._moving = Canvas(node.create_publisher(MarkerArray, "~/preview", _DEPTH), frame)
        self._goal = GoalMarker(backend, planner)
        self._picture, self._watched, self._drawn_at = LiveDisplay(self._goal), False, 0.0
        planning = Loop("planning of the dragged goal", TUNING.draw_period, self._plan)
        self._loops = (
            Loop("drawing", TUNING.draw_period, self._draw),
            planning,
            Loop("preview", TUNING.preview_period, self._animate),
        )
        self._server = InteractiveGoal(process, self._goal, frame, planning.wake)

    def start(self) -> None:
        """Begin to draw."""
        for loop in self._loops:
            loop.start()

    def end(self) -> None:
        """Draw and plan no more."""
        for loop in self._loops:
            loop.end()

    def _plan(self) -> None:
        self._goal.work(is_watched=self._watched)

    def _draw(self) -> None:
        self._picture.note(self._backend.snapshot())
        self._watched = self._still.is_watched or self._moving.is_watched or self._server.is_watched
        if not self._watched:
            self._still.show(())  # or the next viewer would first get an old picture
        elif not self._backend.is_busy() or time.monotonic() > self._drawn_at + TUNING.busy_draw_period:
            self._server.update()
            self._still.show(self._picture.still())
            self._picture.sent()
            self._drawn_at = time.monotonic()

    def _animate(self) -> None:
        solids = self._picture.moving() if self._moving.is_watched else []
        if not (solids and self._backend.is_busy()):
            self._moving.show(solids)
