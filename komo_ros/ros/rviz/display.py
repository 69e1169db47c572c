"""All that the node offers RViz: markers and an interactive marker. It works only while somebody looks."""

import threading
import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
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

from komo_ros.description.shapes import Pose
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.process import Process
from komo_ros.ros.rviz.markers import Canvas, plain
from komo_ros.ros.tuning import TUNING
from komo_ros.view.display import LiveDisplay
from komo_ros.view.interactive import BACK, GoalMarker, Loop, RobotBackend

_NAME, _HOME, _MARKER_DEPTH = "goal", "tool", 100
_SIZE, _BALL, _BALL_COLOR = 0.22, 0.07, (1.0, 1.0, 1.0, 0.35)  # metres
_X_ONTO = {"x": (0, 0, 0, 1), "y": (0, 0, 0.5**0.5, 0.5**0.5), "z": (0, -(0.5**0.5), 0, 0.5**0.5)}
_CHECKS = {None: "", True: "[x] ", False: "[ ] "}
_DEPTH = 5  # messages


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

    Feedback comes on the control thread, so that no large message holds up a Stop. `heard` is called after each.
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
        process.control_node.create_subscription(InteractiveMarkerFeedback, topic, self._hear, _MARKER_DEPTH)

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
        if self._watched:
            self._goal.preview.work()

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
