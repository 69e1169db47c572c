"""All that the node offers RViz. It works in threads of its own, and only while somebody looks."""

import time

from rclpy.qos import DurabilityPolicy, QoSProfile
from visualization_msgs.msg import MarkerArray

from komo_ros.planning.planner import Planner
from komo_ros.ros.runtime.process import Process
from komo_ros.ros.rviz.canvas import Canvas
from komo_ros.ros.rviz.interactive import InteractiveGoal
from komo_ros.view.board import Board
from komo_ros.view.cell import Cell
from komo_ros.view.handle import Handle
from komo_ros.view.loop import Loop

_DEPTH = 5
_PERIOD, _FRAME_TIME = 0.07, 0.05  # seconds
_IN_A_HURRY = 1.0  # seconds between two pictures, while clients are served


class Display:
    """The preview has a thread to itself, so that a large cloud does not make it stumble."""

    def __init__(self, process: Process, cell: Cell, planner: Planner) -> None:
        node, frame, self._cell = process.node, planner.robot.links[0].name, cell
        latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._still = Canvas(node.create_publisher(MarkerArray, "~/markers", latched), frame)
        self._moving = Canvas(node.create_publisher(MarkerArray, "~/preview", _DEPTH), frame)
        self._handle = Handle(cell, planner)
        self._board, self._watched, self._drawn_at = Board(self._handle), False, 0.0
        self._drawing = Loop("drawing", _PERIOD, self._draw)
        self._planning = Loop("planning of the dragged goal", _PERIOD, self._plan)
        self._animating = Loop("preview", _FRAME_TIME, self._animate)
        self._goal = InteractiveGoal(process, self._handle, frame, self._planning.wake)

    def start(self) -> None:
        """Begin to draw."""
        for loop in (self._drawing, self._planning, self._animating):
            loop.start()

    def end(self) -> None:
        """Draw and plan no more."""
        for loop in (self._drawing, self._planning, self._animating):
            loop.end()

    def _plan(self) -> None:
        if self._watched:
            self._handle.live.work()

    def _draw(self) -> None:
        self._board.note(self._cell.situation())
        self._watched = self._still.is_watched or self._moving.is_watched or self._goal.is_watched
        if not self._watched:
            self._still.show(())  # or the next viewer would first get an old picture
        elif not self._cell.is_busy() or time.monotonic() > self._drawn_at + _IN_A_HURRY:
            self._goal.update()
            self._still.show(self._board.still())
            self._board.sent()
            self._drawn_at = time.monotonic()

    def _animate(self) -> None:
        solids = self._board.moving() if self._moving.is_watched else []
        if not (solids and self._cell.is_busy()):
            self._moving.show(solids)
