"""Results in a browser, served on loopback by viser, with a goal to drag and a robot that is only a picture."""

import html
import itertools
import signal
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status, optional
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Pose, Sphere
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.planning.base.request import PoseGoal, Request
from komo_ros.servo.commands import ServoStatus
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import PlannerCache, ResolvedRequest
from komo_ros.supervisor.servo_stream import ServoReport, StreamState
from komo_ros.view.display import LiveDisplay
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import GoalMarker, Loop, MenuItem, RobotSnapshot
from komo_ros.view.items import (
    GREEN,
    RED,
    ROBOT,
    Changes,
    Color,
    Item,
    Key,
    Label,
    Polyline,
    Solid,
    robot_solids,
    shrinking,
)
from komo_ros.view.tuning import TUNING

_PIXELS = 600  # of a line's width, for each metre
_NUMBERS = itertools.count()
_STOPPED = "the robot was stopped"
_MARKER_SIZE = 0.22  # metres
_STATUS_STYLE = "margin: 0.5em 0.75em; font-size: 0.85em; height: 6.5em; overflow: auto"  # no text moves the buttons
EYE, FOCUS, FIELD_OF_VIEW = (-0.85, -1.25, 1.2), (0.3, -0.05, 0.4), 1.0  # of the camera; in radians, up and down


def _triangles(shape: Box | Sphere | Cylinder | Capsule | Mesh) -> Any:
    from trimesh import creation  # slow to import

    if isinstance(shape, Box):
        return creation.box(shape.size)
    if isinstance(shape, Sphere):
        return creation.icosphere(2, shape.radius)
    if isinstance(shape, Cylinder):
        return creation.cylinder(shape.radius, shape.height, sections=48)
    return creation.capsule(shape.height, shape.radius) if isinstance(shape, Capsule) else shape


def _put_at(node: Any, pose: Array) -> None:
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
    _put_at(node, item.pose)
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
                    _put_at(self._nodes[key], item.pose)
                    continue
                if key in self._nodes:
                    self._nodes.pop(key).remove()
                if isinstance(item, Polyline) or (isinstance(item, Solid) and not item.link):
                    self._nodes[key] = _add(self._server.scene, item)


def _only_moved(old: Solid, new: Solid) -> bool:
    return (old.shape, old.color, old.inset, old.link) == (new.shape, new.color, new.inset, new.link)


class _PreviewServo:
    """A `DraggedServo` whose robot is exactly where it is commanded to be."""

    def __init__(self, servo: Servo, frame: str) -> None:
        self.report = ServoReport(ServoStatus.NO_TARGET, "drag the tool")
        self._servo, self._frame, self._time, self._why_stop = servo, frame, time.monotonic(), ""
        self._target: PoseGoal | None = None

    def aim(self, pose: Pose | None) -> None:
        self._target = None if pose is None else PoseGoal(self._frame, pose)

    def stop(self, why: str) -> None:
        self._why_stop = why

    def advance(self) -> dict[str, float]:
        """Take the steps that are due, and return the joints that they have moved."""
        now, state = time.monotonic(), dict[str, float]()
        self._time = max(self._time, now - TUNING.longest_catch_up)
        while self._time < now:
            self._time += self._servo.period
            command = self._servo.step(None if self._why_stop else self._target)
            state = dict(zip(command.trajectory.joint_names, command.trajectory.positions[0].tolist(), strict=True))
            self.report = ServoReport(command.status, command.message, command.moving, command.reached)
        if self._why_stop and not self.report.moving:
            self._servo.close()
            self.report = ServoReport(StreamState.STOPPED, self._why_stop)
        return state


class PreviewBackend:
    """A `RobotBackend` that stands at a result's start and follows a trajectory exactly. One thread calls `advance`."""

    def __init__(self, displayed: DisplayedResult) -> None:
        self._world, start = displayed.setting
        self._planners = PlannerCache(displayed.planner, lambda: displayed.planner.parameters)
        state = self._world.kinematic_tree.locked | dict(zip(self._world.joint_names, start.tolist(), strict=True))
        self._now = RobotSnapshot(self._world.scene, state)
        self._run: tuple[RunningMotion, float, Callable[[Status, str], None]] | None = None
        self._servo: _PreviewServo | None = None
        self._stopped = False

    def snapshot(self) -> RobotSnapshot:
        return self._now

    def request_from_here(self, group: str) -> ResolvedRequest:
        return ResolvedRequest(self._planners.named(group), Request(self._now.state, scene=self._now.scene))

    def is_busy(self) -> bool:
        return False

    def why_not_execute(self) -> str:
        return ""

    def execute(self, plan: DisplayedResult, done: Callable[[Status, str], None]) -> None:
        motion = RunningMotion(ResolvedRequest(plan.planner, plan.request), plan.segments[0].trajectory)
        self._stopped, self._run = False, (motion, time.monotonic(), done)

    def start_servo(self, group: str, frame: str) -> _PreviewServo:
        servo = _PreviewServo(Servo(self._planners.named(group), self._now.state, self._now.scene), frame)
        if self._run is None:
            self._servo = servo
        else:
            servo.report = ServoReport(StreamState.FAILED, "the robot is executing a plan")
        return servo

    def stop(self) -> None:
        self._stopped = True
        if servo := self._servo:
            servo.stop(_STOPPED)

    def advance(self) -> None:
        """Move the robot to where it is by now."""
        if servo := self._servo:
            state = {**self._now.state, **servo.advance()}
            self._servo = None if servo.report.code == StreamState.STOPPED else servo
            self._now = self._now._replace(state=state, motion=None, executing=self._servo is not None)
        if self._run is None:
            return
        (motion, began, done), now = self._run, self._now
        trajectory, elapsed = motion.trajectory, time.monotonic() - began
        state = {**now.state, **dict(zip(trajectory.joint_names, trajectory.sample(elapsed).tolist(), strict=True))}
        if self._stopped or elapsed >= trajectory.duration:
            result = ExecutionResult(Status.SUCCESS, "", StopReason.ARRIVED)
            if self._stopped:
                result = ExecutionResult(Status.CANCELLED, _STOPPED, StopReason.CANCELLED)
            self._run, motion = None, motion._replace(result=result)
            done(result.status, result.message)
        self._now = now._replace(state=state, motion=motion, executing=motion.result is None)

    def robot(self) -> list[Solid]:
        """Return the robot where it is, with what it holds."""
        state, world = self._now.state, self._world
        if (outside := {name: state[name] for name in world.kinematic_tree.locked}) != world.kinematic_tree.locked:
            self._world = world = world.holding(outside)
        return robot_solids(world, np.array([state[name] for name in world.joint_names]), "robot", ROBOT)


class _Visit:
    """One result, played again and again until the goal is first moved. From then on the robot is the visitor's."""

    def __init__(self, displayed: DisplayedResult) -> None:
        self.displayed, self.backend, self.began = displayed, PreviewBackend(displayed), time.monotonic()
        self.marker, self.steering = GoalMarker(self.backend, displayed.planner), False
        self.display = LiveDisplay(self.marker)
        self.picture = [*displayed.obstacles(), *displayed.robots(), *displayed.lines()]


class _Page:
    """viser calls back in its own threads, where only the marker is told. `draw` does the rest."""

    def __init__(self, server: Any, results: Mapping[str, DisplayedResult]) -> None:
        self._server, self._results, gui = server, results, server.gui
        self._choice, self._text = gui.add_dropdown("Problem", tuple(results)), gui.add_html("")
        self._visit = _Visit(results[self._choice.value])
        gui.add_button("Replay").on_click(lambda _: setattr(self, "_visit", _Visit(self._visit.displayed)))
        self._still, self._moving = Layer(server), Layer(server)
        self._menu: list[MenuItem] = []
        self._buttons: list[Any] = []
        self._gizmo_pose: object = None
        self.planning = Loop("planning of the dragged goal", TUNING.frame_time, lambda: self._visit.marker.work())
        self._gizmo = server.scene.add_transform_controls("/goal", scale=_MARKER_SIZE, depth_test=False)
        self._gizmo.on_update(self._dragged)

    async def _dragged(self, event: Any) -> None:
        """As a coroutine, it is called in the order of the events."""
        marker = self._visit.marker
        marker.dragging = getattr(event, "phase", "end") != "end"
        marker.drag(tuple(self._gizmo.position.tolist()), tuple(np.roll(self._gizmo.wxyz, -1).tolist()))
        self._gizmo_pose = marker.pose()  # the page has it there already
        self.planning.wake()

    def _button(self, item: MenuItem) -> Any:
        button = self._server.gui.add_button(item.title, color="gray" if item.checked is False else None)
        button.on_click(lambda _: self._visit.marker.choose(item.parent, item.title))
        return button

    def _update_controls(self, marker: GoalMarker) -> None:
        if (items := marker.menu()) != self._menu:
            for old in self._buttons:
                old.remove()
            self._menu, self._buttons = items, [self._button(item) for item in items if not item.parent]
            for parent, inside in itertools.groupby((item for item in items if item.parent), lambda item: item.parent):
                with (folder := self._server.gui.add_folder(parent)):
                    for item in inside:
                        self._button(item)
                self._buttons.append(folder)
        if not marker.dragging and (pose := marker.pose()) is not self._gizmo_pose:
            self._gizmo_pose = pose
            _put_at(self._gizmo, pose.matrix)

    def _set_status(self, text: str, color: Color) -> None:
        rgb = ", ".join(str(round(180 * part)) for part in color[:3])
        content = f'<p id="status" style="{_STATUS_STYLE}; color: rgb({rgb})">{html.escape(text)}</p>'
        if content != self._text.content:
            self._text.content = content

    def draw(self) -> None:
        """Show the next frame."""
        if (displayed := self._results[self._choice.value]) is not self._visit.displayed:
            self._visit = _Visit(displayed)
        visit, result = self._visit, displayed.result
        visit.backend.advance()
        visit.steering |= visit.marker.preview.wanted.target is not None or bool(
            visit.marker.notice or visit.marker.servo
        )
        self._update_controls(visit.marker)
        if not visit.steering:
            self._still.show(visit.picture)
            period = displayed.duration + TUNING.preview_pause
            self._moving.show(displayed.moving((time.monotonic() - visit.began) % period))
            self._set_status(f"{result.status.name}: {result.message}", GREEN if result.success else RED)
            return
        visit.display.note(now := visit.backend.snapshot())
        self._still.show(items := visit.display.still())
        self._moving.show([*visit.backend.robot(), *visit.display.moving()])
        idle = Label("", "executing" if now.executing else "drag the tool", np.zeros(3), (0.5, 0.5, 0.5, 1.0))
        label = [idle, *(item for item in items if isinstance(item, Label))][-1]
        self._set_status(label.text, label.color)
        visit.display.sent()


def show(results: Mapping[str, DisplayedResult]) -> None:
    """Print the address, and serve the page until SIGINT or SIGTERM. Its robot is only a picture."""
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    server = optional("viser", "view").ViserServer(host="127.0.0.1", label="komo_ros", verbose=False)
    # Sharing would tunnel the page to the internet.
    server.gui.configure_theme(show_share_button=False, show_logo=False)

    def set_camera(client: Any) -> None:
        client.camera.position, client.camera.look_at, client.camera.fov = EYE, FOCUS, FIELD_OF_VIEW

    server.on_client_connect(set_camera)
    page = _Page(server, results)
    page.planning.start()
    print(f"Open http://127.0.0.1:{server.get_port()} in a browser. Ctrl-C ends this.", flush=True)
    while not ended.wait(TUNING.frame_time):
        page.draw()
    page.planning.end()
    server.stop()
