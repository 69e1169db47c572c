"""MoveIt's error code follows from why an execution stopped, and never from the words of its message."""

import pytest

from komo_ros import Result, Status
from komo_ros.execution.stop import StopReason
from komo_ros.ros.moveit.records import Code, answer
from komo_ros.supervisor.arbiter import ExecutedPlan


@pytest.mark.parametrize(
    ("reason", "message", "code"),
    [
        (StopReason.PATH_BLOCKED, "", Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE),
        (StopReason.CONTROLLER_FAILED, "the controller says that the path is blocked", Code.CONTROL_FAILED),
    ],
)
def test_the_code_follows_the_reason(reason, message, code):
    assert answer(ExecutedPlan(Result(status=Status.EXECUTION_FAILED, message=message), reason)).code == code
