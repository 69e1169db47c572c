"""Results in a browser, served on loopback by viser, with a goal to drag and a robot that is only a picture."""

import itertools
import signal
import threading
import time
from typing import Any

import numpy as np

from komo_ros.common.errors import optional
from komo_ros.view.camera import FIELD_OF_VIEW, CameraFit, CameraPose
from komo_ros.view.interactive import GoalMarker, MenuItem
from komo_ros.view.items import AMBER, Color
from komo_ros.view.layer import Layer, put_at
from komo_ros.view.loop import Loop
from komo_ros.view.problems import ProblemList
from komo_ros.view.timeline_panel import TimelinePanel, paragraph
from komo_ros.view.tuning import TUNING
from komo_ros.view.visit import Visit

_NAME = "komo_ros"
_MARKER_SIZE = 0.22  # metres
_MENU_WIDTH, _RESULT_WIDTH = 224, 330  # pixels; viser's panels scroll if they are narrower than the first
_HELP = "Drag the arrows or rings of the handle to plan a new motion. Execute runs it, on this picture only."
# viser has no call for a tab's title, and gives a slider's label a third of its width.
_HEAD = f"""<img hidden alt="" src="data:," onerror="document.title = '{_NAME}'"><style>
.text {{margin: 0 0.75em 0.5em; font-size: 0.8em; line-height: 1.35; overflow-wrap: anywhere}}
.caption {{margin-bottom: 0.1em; font-size: 0.75em}}
.legend {{font-size: 0.7em; margin-bottom: 0.3em}}
.legend span {{margin-right: 0.4em}}
.uplot-container {{margin: 0 0.6em 0.3em !important; padding: 0 !important}}
div:has(> p > label):has(+ div .mantine-Slider-root) {{display: none}}
</style>"""


def _ink(color: Color) -> str:
    """Return the style of text in a colour, dark enough to read."""
    return f"color: rgb({', '.join(str(round(170 * part)) for part in color[:3])})"


class _Cameras:
    """Fits each visitor's camera to a new problem, and to a new shape of the window unless they have moved it."""

    def __init__(self, server: Any) -> None:
        self._server, self._fitted = server, dict[int, tuple[CameraFit, float, CameraPose]]()

    def fit(self, fit: CameraFit) -> None:
        clients = self._server.get_clients()
        self._fitted = {number: last for number, last in self._fitted.items() if number in clients}
        for number, client in clients.items():
            camera, last = client.camera, self._fitted.get(number)
            if not 0 < camera.aspect < np.inf:
                continue
            if (
                last
                and last[0] is fit
                and (last[1] == camera.aspect or not np.allclose(camera.position, last[2].eye, atol=0.01))
            ):
                continue
            pose, home = fit.pose(camera.aspect), self._server.initial_camera
            self._fitted[number] = fit, camera.aspect, pose
            with client.atomic():
                for each in (camera, home):
                    each.position, each.look_at, each.fov = pose.eye, pose.focus, FIELD_OF_VIEW


class _Page:
    """viser calls back in its own threads, where only the visit is told. `draw` does the rest."""

    def __init__(self, server: Any, problems: ProblemList, about: str) -> None:
        self._server, self._problems, gui = server, problems.by_label(), server.gui
        gui.add_html(_HEAD + paragraph([about], "about", "font-weight: 500") + paragraph([_HELP], "help"))
        gui.main_panel.dock_left()
        gui.main_panel.set_width(_MENU_WIDTH)
        panel = gui.add_panel()
        with (tab := panel.add_tab(problems.summary)):
            gui.add_html(paragraph([problems.left_out]))
            self._choice = gui.add_dropdown("Problem", tuple(self._problems))
            if len(self._problems) > 1 and any(not each.result.success for each in self._problems.values()):
                gui.add_button("Next failure", color="gray").on_click(self._next_failure)
            self._text = gui.add_html("")
        panel.dock_right()
        panel.set_width(_RESULT_WIDTH)
        self._timeline, self._cameras, self._cursor_due = TimelinePanel(gui, tab), _Cameras(server), 0.0
        self._visit, self._is_replayed = Visit(self._problems[self._choice.value]), False
        self._still, self._moving = Layer(server), Layer(server)
        self._menu: list[MenuItem] = []
        self._buttons: list[Any] = []
        self._gizmo_pose: object = None
        self._planning = Loop("planning of the dragged goal", TUNING.frame_time, lambda: self._visit.marker.work())
        self.loops = self._planning, Loop("measuring of a motion", TUNING.frame_time, lambda: self._visit.prepare())
        self._gizmo = server.scene.add_transform_controls("/goal", scale=_MARKER_SIZE, depth_test=False)
        self._gizmo.on_update(self._dragged)

    def _next_failure(self, _: object) -> None:
        labels = list(self._problems)
        after = labels.index(self._choice.value) + 1
        self._choice.value = next(k for k in labels[after:] + labels if not self._problems[k].result.success)

    async def _dragged(self, event: Any) -> None:
        """As a coroutine, it is called in the order of the events."""
        marker = self._visit.marker
        marker.dragging = getattr(event, "phase", "end") != "end"
        marker.drag(tuple(self._gizmo.position.tolist()), tuple(np.roll(self._gizmo.wxyz, -1).tolist()))
        self._gizmo_pose = marker.pose()  # the page has it there already
        self._planning.wake()

    def _button(self, item: MenuItem) -> Any:
        color = "red" if item == MenuItem("", "Stop") else "gray" if item.checked is False else None
        button = self._server.gui.add_button(item.title, color=color)
        button.on_click(lambda _: self._visit.choose(item.parent, item.title))
        return button

    def _update_controls(self, marker: GoalMarker) -> None:
        if (items := marker.menu()) != self._menu:
            for old in self._buttons:
                old.remove()
            self._menu, self._buttons = items, [self._button(item) for item in items if not item.parent]
            self._buttons.append(self._replay_button())
            for parent, inside in itertools.groupby((item for item in items if item.parent), lambda item: item.parent):
                with (folder := self._server.gui.add_folder(parent)):
                    for item in inside:
                        self._button(item)
                self._buttons.append(folder)
        if not marker.dragging and (pose := marker.pose()) is not self._gizmo_pose:
            self._gizmo_pose = pose
            put_at(self._gizmo, pose.matrix)

    def _replay_button(self) -> Any:
        button = self._server.gui.add_button("Replay", hint="Show the problem's own result again.")
        button.on_click(lambda _: setattr(self, "_is_replayed", True))
        return button

    def draw(self) -> None:
        """Show the next frame."""
        if (problem := self._problems[self._choice.value]) is not self._visit.problem or self._is_replayed:
            self._visit.left.set()
            self._visit, self._is_replayed = Visit(problem), False
        visit = self._visit
        frame = visit.frame(self._timeline.speed)
        self._update_controls(visit.marker)
        self._still.show(frame.still)
        self._moving.show(frame.moving)
        self._cameras.fit(visit.camera)
        status = paragraph([frame.status], "status", _ink(frame.color))
        self._text.content = status + paragraph(problem.warnings, "warnings", _ink(AMBER))
        if time.monotonic() > self._cursor_due:
            self._cursor_due = time.monotonic() + TUNING.cursor_time
            self._timeline.show(visit.timeline)

    def end(self) -> None:
        """Plan and measure no more."""
        self._visit.left.set()
        for loop in self.loops:
            loop.end()


def show(problems: ProblemList, about: str = "") -> None:
    """Print the address, and serve the page until SIGINT or SIGTERM. `about` says what the problems are."""
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    server = optional("viser", "view").ViserServer(host="127.0.0.1", label=_NAME, verbose=False)
    # Sharing would tunnel the page to the internet.
    server.gui.configure_theme(show_share_button=False, show_logo=False)
    page = _Page(server, problems, about)
    for loop in page.loops:
        loop.start()
    print(f"Open http://127.0.0.1:{server.get_port()} in a browser. Ctrl-C ends this.", flush=True)
    while not ended.wait(TUNING.frame_time):
        page.draw()
    page.end()
    server.stop()
