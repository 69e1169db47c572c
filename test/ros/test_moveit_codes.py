"""MoveIt's error code follows from why an execution stopped, and never from the words of its message."""

import pytest

from komo_ros import Result, Status
from komo_ros.execution.stop import StopReason
from komo_ros.ros.moveit.records import ENDED, Code, answer, feedback_state
from komo_ros.supervisor.arbiter import ExecutedPlan
from komo_ros.supervisor.leases import JointsInUse


@pytest.mark.parametrize(
    ("reason", "message", "code"),
    [
        (StopReason.PATH_BLOCKED, "", Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE),
        (StopReason.CONTROLLER_FAILED, "the controller says that the path is blocked", Code.CONTROL_FAILED),
    ],
)
def test_the_code_follows_the_reason(reason, message, code):
    assert answer(ExecutedPlan(Result(status=Status.EXECUTION_FAILED, message=message), reason)).code == code


def test_a_goal_whose_joints_are_in_use_fails_as_in_moveit_and_feedback_ends_idle():
    assert answer(JointsInUse(Status.BUSY, "another goal is executing")).code == Code.CONTROL_FAILED
    assert [feedback_state(phase) for phase in ("seed", "execute", ENDED)] == ["PLANNING", "MONITOR", "IDLE"]
