"""Goals for the same joints run one after another, in the order of their arrival."""

import contextlib
from collections.abc import AsyncIterator, Callable, Collection
from typing import Any, NamedTuple

from rclpy.task import Future

from komo_ros.common.errors import Failure, Status
from komo_ros.description.model import Robot
from komo_ros.supervisor.request import ActiveRequest


def with_carried(robot: Robot, joints: Collection[str]) -> set[str]:
    """Return some joints and all that they carry. So a gripper waits for its arm, and two arms need not wait."""
    moved, found = set[str](), set(joints)
    for joint in robot.joints:
        if joint.name in found or joint.parent in moved:
            moved.add(joint.child)
            found.add(joint.name)
    return found


class _Turn(NamedTuple):
    active: ActiveRequest
    joints: frozenset[str]
    has_come: Any  # a future


class Turns:
    """Up to `capacity` goals may wait. `wake` tells the executor that one of them can go on."""

    def __init__(self, capacity: int, wake: Callable[[], None]) -> None:
        self._capacity, self._wake = capacity, wake
        self._queue: list[_Turn] = []

    def _release(self, future: Any) -> None:
        future.set_result(None)
        self._wake()

    def _is_next(self, turn: _Turn) -> bool:
        return all(turn.joints.isdisjoint(each.joints) for each in self._queue[: self._queue.index(turn)])

    @contextlib.asynccontextmanager
    async def taken(self, active: ActiveRequest, joints: Collection[str]) -> AsyncIterator[None]:
        """On the executor: wait until the earlier goals with one of these joints have ended, or until a cancel."""
        if len(self._queue) > self._capacity:
            raise Failure(Status.BUSY, f"{self._capacity} goal(s) wait for their turn already")
        self._queue.append(entry := _Turn(active, frozenset(joints), turn := Future()))
        try:
            if not self._is_next(entry):
                active.on_cancel = lambda: self._release(turn)
                active.check()
                await turn
                active.check()
            yield
        finally:
            self._queue.remove(entry)
            for other in filter(self._is_next, self._queue):
                if not other.has_come.done():
                    self._release(other.has_come)

    def cancel_all(self, reason: str) -> None:
        """From any thread: cancel the goals. The last goes first, so that none of them gets its turn meanwhile."""
        for turn in self._queue[::-1]:
            turn.active.cancel(reason)
