"""What a user asks for, and what comes back."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput, KomoError, Status
from komo_ros.motion.report import Report
from komo_ros.motion.task import Task
from komo_ros.optim.records import Iteration
from komo_ros.planning.goal_kinds import Goal, JointValues
from komo_ros.planning.parameters import Parameters
from komo_ros.planning.steps import MOST_STEPS, Step
from komo_ros.safety.trajectory import Trajectory

_NO_REPORT, _DEFAULTS = Report(), Parameters()


@dataclass(frozen=True, eq=False)
class Request:
    """A start with a goal, with tasks, or with both. The planner adds the limits, collisions and a stop at the end.

    `start` needs every planned joint, and may give others, which are then held there. `initial` is an earlier
    trajectory to try first as the seed. `parameters` override the planner's for this request. A `sequence`
    stands in place of a goal.
    """

    start: JointValues
    goal: Goal | None = None
    _: KW_ONLY
    tasks: Sequence[Task] = ()
    scene: Scene = field(default_factory=Scene)
    start_velocity: JointValues | None = None
    start_acceleration: JointValues | None = None
    initial: Trajectory | None = None
    parameters: Mapping[str, object] = field(default_factory=dict)
    sequence: Sequence[Step] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sequence", tuple(self.sequence))
        sizes.require_at_most(len(self.sequence), MOST_STEPS, "steps in a sequence")
        if self.sequence and self.goal is not None:
            raise InvalidInput("a request has either a goal or a sequence")
        object.__setattr__(self, "tasks", tuple(self.tasks))
        sizes.require_at_most(len(self.tasks), sizes.TASKS, "tasks")
        parts = [
            ("goal", self.goal, Goal | None),
            ("scene", self.scene, Scene),
            ("initial trajectory", self.initial, Trajectory | None),
            *(("step", step, Step) for step in self.sequence),
        ]
        for what, value, kind in [*parts, *(("task", task, Task) for task in self.tasks)]:
            if not isinstance(value, kind):  # type: ignore[arg-type]
                raise InvalidInput(f"a request's {what} cannot be a {type(value).__name__}")


class Progress(NamedTuple):
    """Where a running plan stands."""

    phase: str  # goal, seed, optimize or validate
    iteration: int
    cost: float
    violation: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """How a request ended. There is a trajectory only if the validator passed it."""

    status: Status
    message: str
    trajectory: Trajectory | None = None
    clearance: float | None = None  # metres that all moving pairs provably keep; negative if an end may touch
    report: Report = _NO_REPORT
    trace: tuple[Iteration, ...] = ()
    planning_time: float = 0.0  # seconds
    phase_times: Mapping[str, float] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=lambda: _DEFAULTS)
    contact: tuple[str, str] | None = None  # the links or obstacles that were in the way
    state: Mapping[str, float] | None = None  # the planned joints at that contact, or an inverse-kinematics solution
    warnings: tuple[str, ...] = ()  # sentences about input that is legal, but probably not meant
    chosen: int | None = None  # which of the goal's `any_of` the motion ends at
    segments: tuple["Result", ...] = ()  # of a sequence, in place of a trajectory: one for each goal
    step: int | None = None  # of a sequence that failed: the index of the step at fault

    @property
    def success(self) -> bool:
        """Whether the status is SUCCESS."""
        return self.status == Status.SUCCESS


def failed(error: Exception) -> Result:
    """Return the result of a request that raised. An exception that nothing raised on purpose is INTERNAL_ERROR."""
    if isinstance(error, KomoError):
        return Result(status=error.status, message=str(error))
    if isinstance(error, MemoryError):
        return Result(status=Status.INVALID_REQUEST, message="the request needs more memory than this process can get")
    logging.getLogger("komo_ros").debug("a request failed", exc_info=error)
    return Result(status=Status.INTERNAL_ERROR, message=f"{type(error).__name__}: {error}")


def amended(result: Result, **changes: object) -> Result:
    """As `dataclasses.replace`, but ten times as quick."""
    copy = object.__new__(Result)
    vars(copy).update(vars(result), **changes)
    return copy
