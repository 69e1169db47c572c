"""All that passes between an `Execution` and its supervisor. It is plain data, since they are in different processes.

An `ExecutionOrder` begins an execution. It is then told events, and shows itself in `ExecutionSnapshot`s.
"""

import bisect
from typing import NamedTuple

import numpy as np

from komo_ros.description.model import Controller
from komo_ros.execution.commands import ControlledGroup
from komo_ros.execution.progress import PathPosition
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.kinematics.dynamics import Dynamics
from komo_ros.trajectory.trajectory import Trajectory


class StopRobot(NamedTuple):
    """Bring the arm to rest, by a brake if that can be done. The first reason stands."""

    reason: StopReason
    why: str


class GiveUp(NamedTuple):
    """End a stop that cannot be waited for, with one last hold."""

    why: str


class BlockFound(NamedTuple):
    """The trajectory that ran after `replan_count` new plans is not free from the path parameter `s` on."""

    replan_count: int
    s: float
    why: str


class Replanned(NamedTuple):
    """The answer to the `prefix` of a snapshot with this `replan_count`: a plan from its end, or why there is none."""

    replan_count: int
    plan: Trajectory | None
    why_not: str = ""


class DynamicsSchedule(NamedTuple):
    """The robot with what it holds in each part of a trajectory, or None where its effort limits do not bind.

    `joins` are the times between the parts, without any lead-in. As an event, it replaces the schedule of the order.
    """

    dynamics: tuple[Dynamics | None, ...] = (None,)
    joins: tuple[float, ...] = ()

    def at(self, time: float) -> Dynamics | None:
        """Return the dynamics at a time of the planned trajectory."""
        return self.dynamics[bisect.bisect(self.joins, time)]


ExecutionEvent = StopRobot | GiveUp | BlockFound | Replanned | DynamicsSchedule


class ExecutionOrder(NamedTuple):
    """Run a trajectory on these controllers. With `replans`, a blocked path asks for a new plan before it stops."""

    group: ControlledGroup
    controllers: tuple[Controller, ...]
    trajectory: Trajectory
    schedule: DynamicsSchedule = DynamicsSchedule()
    replans: bool = False


class ExecutionSnapshot(NamedTuple):
    """An execution after its latest reading. A trajectory stays the same object for as long as it is unchanged."""

    trajectory: Trajectory  # that runs, with any lead-in and new plan; a brake keeps to its path
    position: PathPosition  # on that; the arm has passed all before `position.low`, and never goes back
    lead_in: float = 0.0  # seconds that were put before the order's trajectory
    pace: float = 0.0  # the trajectory's seconds for each of the clock's, or zero if that is not known
    replan_count: int = 0
    prefix: Trajectory | None = None  # the part of the trajectory after which a new plan is wanted
    stopping: bool = False
    result: ExecutionResult | None = None

    @staticmethod
    def before(order: ExecutionOrder) -> "ExecutionSnapshot":
        """Return the snapshot of an order that has not begun."""
        return ExecutionSnapshot(order.trajectory, PathPosition(0.0, 0.0, 0.0, 0.0, np.zeros(len(order.group.wraps))))
