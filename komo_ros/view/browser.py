"""Outcomes in a browser, served on loopback by viser, with a goal to drag."""

import html
import signal
import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from komo_ros.common.extras import optional
from komo_ros.view.board import PAUSE, Board
from komo_ros.view.drawing import Outcome
from komo_ros.view.handle import Handle
from komo_ros.view.items import GREEN, RED, Color, Label
from komo_ros.view.loop import Loop
from komo_ros.view.page import Layer, place
from komo_ros.view.played import PlayedCell

_FRAME_TIME = 1 / 30  # seconds
_HANDLE_SIZE = 0.22  # metres
_STATUS_STYLE = "margin: 0.5em 0.75em; font-size: 0.85em; height: 6.5em; overflow: auto"  # no text moves the buttons
EYE, FOCUS, FIELD_OF_VIEW = (-0.85, -1.25, 1.2), (0.3, -0.05, 0.4), 1.0  # of the camera; in radians, up and down


class _Visit:
    """One outcome, played again and again until the goal is first moved. From then on the robot is the visitor's."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.cell, self.began = outcome, PlayedCell(outcome), time.monotonic()
        self.handle, self.steering = Handle(self.cell, outcome.planner), False
        self.board = Board(self.handle)
        self.picture = [*outcome.obstacles(), *outcome.robots(), *outcome.lines()]


class _Page:
    """viser calls back in its own threads, where only the handle is told. `draw` does the rest."""

    def __init__(self, server: Any, outcomes: Mapping[str, Outcome]) -> None:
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

    def _offer(self, handle: Handle) -> None:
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


def show(outcomes: Mapping[str, Outcome]) -> None:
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
