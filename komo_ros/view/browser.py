"""Outcomes in a browser, served on loopback by viser, with a goal to drag.

Items in viser's scene.

A robot that exists only in the picture, for dragging where there is no node.
"""

import html
import itertools
import signal
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.collision.scene import Obstacle
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status, optional
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, PointCloud, Sphere
from komo_ros.execution.commands import ExecutionResult as Ending
from komo_ros.planning.base.request import Request
from komo_ros.planning.planner import Planner
from komo_ros.view.display import PAUSE, LiveDisplay
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.interactive import GoalMarker, Loop, RobotSnapshot, RunningMotion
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

_PIXELS = 600  # of a line's width, for each metre
_NUMBERS = itertools.count()


_FRAME_TIME = 1 / 30  # seconds
_HANDLE_SIZE = 0.22  # metres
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


def place(node: Any, pose: Array) -> None:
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
    place(node, item.pose)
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
            for key, item in changed.items():
                old = before.get(key)
                if isinstance(item, Solid) and isinstance(old, Solid) and key in self._nodes and _only_moved(old, item):
                    place(self._nodes[key], item.pose)
                    continue
                self._remove(key)
                if not (isinstance(item, Label) or (isinstance(item, Solid) and item.link)):
                    self._nodes[key] = _add(self._server.scene, item)
            for key in gone:
                self._remove(key)

    def _remove(self, key: Key) -> None:
        if key in self._nodes:
            self._nodes.pop(key).remove()


def _only_moved(old: Solid, new: Solid) -> bool:
    return (old.shape, old.color, old.inset, old.link) == (new.shape, new.color, new.inset, new.link)


class _Asked:
    own_obstacles: tuple[Obstacle, ...] = ()

    def __init__(self, plan: DisplayedResult) -> None:
        self.planner, self.request = plan.planner, plan.request


class PreviewBackend:
    """Stands at an outcome's start, in its scene, and follows a trajectory exactly. One thread calls `advance`."""

    def __init__(self, outcome: DisplayedResult) -> None:
        self._world, start = outcome.setting
        self._planners, self._own = {outcome.planner.group or "": outcome.planner}, outcome.planner
        state = self._world.kinematic_tree.locked | dict(zip(self._world.joint_names, start.tolist(), strict=True))
        self._now = RobotSnapshot(self._world.scene, state)
        self._run: tuple[RunningMotion, float, Callable[[Ending], None]] | None = None
        self._stopped = False

    def situation(self) -> RobotSnapshot:
        return self._now

    def present(self, group: str) -> tuple[Planner, Request]:
        if group not in self._planners:
            self._planners[group] = Planner(self._own.robot, group, self._own.parameters)
        return self._planners[group], Request(self._now.state, scene=self._now.scene)

    def is_busy(self) -> bool:
        return False

    def why_not_execute(self) -> str:
        return ""

    def execute(self, plan: DisplayedResult, done: Callable[[Ending], None]) -> None:
        self._stopped, self._run = (
            False,
            (RunningMotion(_Asked(plan), plan.segments[0].trajectory), time.monotonic(), done),
        )

    def stop(self) -> None:
        self._stopped = True

    def advance(self) -> None:
        """Move the robot to where it is by now."""
        if self._run is None:
            return
        (motion, began, done), now = self._run, self._now
        trajectory, elapsed = motion.trajectory, time.monotonic() - began
        state = {**now.state, **dict(zip(trajectory.joint_names, trajectory.sample(elapsed).tolist(), strict=True))}
        if self._stopped or elapsed >= trajectory.duration:
            ending = Ending(Status.CANCELLED, "the robot was stopped") if self._stopped else Ending(Status.SUCCESS, "")
            self._run, motion = None, motion._replace(ending=ending)
            done(ending)
        self._now = now._replace(state=state, motion=motion, executing=motion.ending is None)

    def robot(self) -> list[Solid]:
        """Return the robot where it is, with what it holds."""
        state, world = self._now.state, self._world
        if (outside := {name: state[name] for name in world.kinematic_tree.locked}) != world.kinematic_tree.locked:
            self._world = world = world.holding(outside)
        return robot_solids(
            world, world.kinematic_tree.batch([state[name] for name in world.joint_names])[0], "robot", ROBOT
        )


class _Visit:
    """One outcome, played again and again until the goal is first moved. From then on the robot is the visitor's."""

    def __init__(self, outcome: DisplayedResult) -> None:
        self.outcome, self.cell, self.began = outcome, PreviewBackend(outcome), time.monotonic()
        self.handle, self.steering = GoalMarker(self.cell, outcome.planner), False
        self.board = LiveDisplay(self.handle)
        self.picture = [*outcome.obstacles(), *outcome.robots(), *outcome.lines()]


class _Page:
    """viser calls back in its own threads, where only the handle is told. `draw` does the rest."""

    def __init__(self, server: Any, outcomes: Mapping[str, DisplayedResult]) -> None:
        self._server, self._outcomes, gui = server, outcomes, server.gui
        self._choice, self._text = gui.add_dropdown("Problem", tuple(outcomes)), gui.add_html("")
        self._visit = _Visit(outcomes[self._choice.value])
        gui.add_button("Replay").on_click(lambda _: setattr(self, "_visit", _Visit(self._visit.outcome)))
        self._still, self._moving = Layer(server), Layer(server)
        self._menu: list[object] = []
        self._buttons: list[Any] = []
        self._placed: object = None
        self.planning = Loop("planning of the dragged goal", _FRAME_TIME, lambda: self._visit.handle.live.work())
        self._gizmo = server.scene.add_transform_controls("/goal", scale=_HANDLE_SIZE, depth_test=False)
        self._gizmo.on_update(self._dragged)

    async def _dragged(self, event: Any) -> None:
        """As a coroutine, it is called in the order of the events."""
        handle = self._visit.handle
        handle.held = getattr(event, "phase", "end") != "end"
        handle.drag(tuple(self._gizmo.position.tolist()), tuple(np.roll(self._gizmo.wxyz, -1).tolist()))
        self._placed = handle.pose()  # the page has it there already
        self.planning.wake()

    def _button(self, parent: str, title: str, checked: bool | None) -> Any:
        button = self._server.gui.add_button(title, color="gray" if checked is False else None)
        button.on_click(lambda _: self._visit.handle.choose(parent, title))
        return button

    def _offer(self, handle: GoalMarker) -> None:
        entries = [(entry.parent, entry.title, entry.checked) for entry in handle.menu()]
        if entries != self._menu:
            for old in self._buttons:
                old.remove()
            self._menu, self._buttons = [*entries], [self._button(*entry) for entry in entries if not entry[0]]
            for parent in dict.fromkeys(entry[0] for entry in entries if entry[0]):
                with (folder := self._server.gui.add_folder(parent)):
                    for entry in entries:
                        if entry[0] == parent:
                            self._button(*entry)
                self._buttons.append(folder)
        if not handle.held and (pose := handle.pose()) is not self._placed:
            self._placed = pose
            place(self._gizmo, pose.matrix)

    def _say(self, text: str, color: Color) -> None:
        rgb = ", ".join(str(round(180 * part)) for part in color[:3])
        content = f'<p id="status" style="{_STATUS_STYLE}; color: rgb({rgb})">{html.escape(text)}</p>'
        if content != self._text.content:
            self._text.content = content

    def draw(self) -> None:
        """Show the next frame."""
        if (outcome := self._outcomes[self._choice.value]) is not self._visit.outcome:
            self._visit = _Visit(outcome)
        visit, result = self._visit, outcome.result
        visit.cell.advance()
        visit.steering |= visit.handle.live.wish.target is not None or bool(visit.handle.notice)
        self._offer(visit.handle)
        if not visit.steering:
            self._still.show(visit.picture)
            self._moving.show(outcome.moving((time.monotonic() - visit.began) % (outcome.duration + PAUSE)))
            self._say(f"{result.status.name}: {result.message}", GREEN if result.success else RED)
            return
        visit.board.note(now := visit.cell.situation())
        self._still.show(items := visit.board.still())
        self._moving.show([*visit.cell.robot(), *visit.board.moving()])
        idle = Label("", "executing" if now.executing else "drag the tool", np.zeros(3), (0.5, 0.5, 0.5, 1.0))
        label = [idle, *(item for item in items if isinstance(item, Label))][-1]
        self._say(label.text, label.color)
        visit.board.sent()


def show(outcomes: Mapping[str, DisplayedResult]) -> None:
    """Print the address, and serve the page until SIGINT or SIGTERM. Its robot is only a picture."""
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    server = optional("viser", "view").ViserServer(host="127.0.0.1", label="komo_ros", verbose=False)
    # Sharing would tunnel the page to the internet.
    server.gui.configure_theme(show_share_button=False, show_logo=False)

    def aim(client: Any) -> None:
        client.camera.position, client.camera.look_at, client.camera.fov = EYE, FOCUS, FIELD_OF_VIEW

    server.on_client_connect(aim)
    page = _Page(server, outcomes)
    page.planning.start()
    print(f"Open http://127.0.0.1:{server.get_port()} in a browser. Ctrl-C ends this.", flush=True)
    while not ended.wait(_FRAME_TIME):
        page.draw()
    page.planning.end()
    server.stop()
