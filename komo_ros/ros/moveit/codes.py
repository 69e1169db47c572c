"""From statuses to the nearest MoveItErrorCodes."""

import enum
from typing import NamedTuple

from komo_ros.common.errors import InvalidInput, Status
from komo_ros.planning.request import Result, failed


class Code(enum.IntEnum):
    """Those of moveit_msgs/MoveItErrorCodes that are given."""

    SUCCESS = 1
    FAILURE = 99999
    PLANNING_FAILED = -1
    INVALID_MOTION_PLAN = -2
    MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE = -3
    CONTROL_FAILED = -4
    PREEMPTED = -7
    START_STATE_IN_COLLISION = -10
    START_STATE_VIOLATES_PATH_CONSTRAINTS = -11
    GOAL_IN_COLLISION = -12
    GOAL_VIOLATES_PATH_CONSTRAINTS = -13
    INVALID_GROUP_NAME = -15
    INVALID_GOAL_CONSTRAINTS = -16
    INVALID_ROBOT_STATE = -17
    INVALID_LINK_NAME = -18
    FRAME_TRANSFORM_FAILURE = -21
    ROBOT_STATE_STALE = -23
    START_STATE_INVALID = -26
    GOAL_STATE_INVALID = -27
    NO_IK_SOLUTION = -31


_NEAREST = {
    Status.SUCCESS: Code.SUCCESS,
    Status.INVALID_REQUEST: Code.FAILURE,
    Status.NO_ROBOT_STATE: Code.ROBOT_STATE_STALE,
    Status.START_OUT_OF_LIMITS: Code.START_STATE_INVALID,
    Status.START_IN_COLLISION: Code.START_STATE_IN_COLLISION,
    Status.GOAL_OUT_OF_LIMITS: Code.GOAL_STATE_INVALID,
    Status.GOAL_IN_COLLISION: Code.GOAL_IN_COLLISION,
    Status.GOAL_UNREACHABLE: Code.NO_IK_SOLUTION,
    Status.NO_SOLUTION: Code.PLANNING_FAILED,
    Status.CANCELLED: Code.PREEMPTED,
    Status.BUSY: Code.FAILURE,
    Status.EXECUTION_FAILED: Code.CONTROL_FAILED,
    Status.INTERNAL_ERROR: Code.FAILURE,
}


class Refusal(InvalidInput):
    """Input that cannot be used, and for which MoveIt has a code of its own."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Answer(NamedTuple):
    """A result with its code."""

    code: Code
    result: Result


def answer(outcome: Result | Exception) -> Answer:
    """Return the answer for a result, or for what was raised in its place."""
    result = outcome if isinstance(outcome, Result) else failed(outcome)
    if result.status == Status.EXECUTION_FAILED and "the path is blocked" in result.message:
        return Answer(Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE, result)
    return Answer(outcome.code if isinstance(outcome, Refusal) else _NEAREST[result.status], result)


def status_of(code: int) -> Status:
    """Return how an action's goal with this code has ended: it succeeded, was cancelled, or neither."""
    return {Code.SUCCESS.value: Status.SUCCESS, Code.PREEMPTED.value: Status.CANCELLED}.get(code, Status.NO_SOLUTION)
