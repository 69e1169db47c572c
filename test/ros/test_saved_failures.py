"""A node on a wall saves the requests that fail, and `komo plan` fails on them in the same way."""

import importlib.util
import shutil
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from komo_interfaces.action import RunSequence
from komo_interfaces.msg import Attachment, Step

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base.declarations import FIXED
from komo_ros.ros.base.failures import FailureSaver
from komo_ros.ros.tuning import TUNING

from support import LEFT, RIGHT, pose_at
from support.loads import Torques, crate
from support.moveit import pose
from support.rig import JOINTS, PATIENT, Rig, at, ball, curve, endless, expect, obstacle, state
from support.ros_harness import Domain, until, wait

HAS_MOVEIT = bool(importlib.util.find_spec("moveit_msgs"))
ON_A_WALL = (1, 0, 0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("node") / "failures"


@pytest.fixture(scope="module")
def _rig(folder):
    own = {"failure_folder": folder, "gravity_direction": list(ON_A_WALL), "moveit_interface": HAS_MOVEIT}
    with Domain() as domain:
        yield Rig(domain, DEMO_ROBOT | PATIENT | own)


def repeated(folder, count):
    """Plan the saved problems, once there are so many, and delete them."""
    until(lambda: len(list(folder.glob("*.yaml"))) >= count)
    paths = sorted(folder.glob("*.yaml"))
    results = []
    for path in paths:
        saved = komo.load_problems(path)
        assert saved.robot.gravity_direction == ON_A_WALL
        results.append(komo.Planner(saved.robot, saved.group, saved.parameters).plan(saved.request(0)))
        path.unlink()
    assert len(results) == count
    return results


def test_gravity_has_the_direction_of_the_parameter(rig, planner):
    answer = expect(rig.move(start=state(LEFT), joint_goal=state(RIGHT), parameters=["check_efforts=always"]))
    mounted = komo.Planner(replace(planner.robot, gravity_direction=ON_A_WALL), planner.group)
    shares = Torques(mounted, []).shares(curve(answer.trajectory))
    assert answer.report.effort_shares == pytest.approx(shares, abs=0.01)


@pytest.mark.parametrize("value", [[0, 0, 0], [0, 1], "down", [0.0, np.nan, 1.0]])
def test_a_direction_is_three_numbers(value):
    with pytest.raises(komo.InvalidInput, match="gravity_direction"):
        FIXED["gravity_direction"].check("gravity_direction", value)


def test_what_fails_is_saved_and_nothing_else(rig, planner, folder):
    handle, result = rig.client.send(endless())
    rig.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED)
    expect(rig.move(start=state(LEFT), named_goal="ready"))
    rig.update(add=[ball("post", pose_at(planner, RIGHT).position)])
    part, steps = obstacle(crate(40.0)), [Step(attach=Attachment(name="crate", link="tool")), Step(named_goal="ready")]
    answers = [
        rig.move(start=state(LEFT), joint_goal=state(RIGHT)),
        rig.call("solve_ik", start=state(LEFT), frame="tool", target=at((3, 0, 0))),
        wait(rig.client.send(RunSequence.Goal(start=state(LEFT), sequence=steps, obstacles=[part]))[1]).result,
    ]
    statuses = [Status.GOAL_IN_COLLISION, Status.GOAL_UNREACHABLE, Status.START_OUT_OF_LIMITS]
    for answer, result, status in zip(answers, repeated(folder, 3), statuses, strict=True):
        assert expect(answer, status, result.message[:40]) and result.status == status


@pytest.mark.skipif(not HAS_MOVEIT, reason="moveit_msgs is not installed")
def test_moveits_requests_are_saved_too(rig, planner, folder):
    from moveit_msgs import msg, srv

    rig.update(add=[ball("post", pose_at(planner, RIGHT).position)])
    start, here = msg.RobotState(joint_state=state(LEFT)), pose_at(planner, LEFT)
    joints = [msg.JointConstraint(joint_name=name, position=q) for name, q in zip(JOINTS, RIGHT, strict=True)]
    asked = msg.MotionPlanRequest(start_state=start, goal_constraints=[msg.Constraints(joint_constraints=joints)])
    rig.client.ask(srv.GetMotionPlan, "plan_kinematic_path", motion_plan_request=asked)
    for reach in (0.01, 3.0):
        way = [pose(np.add(here.position, (reach, 0, 0)), here.orientation)]
        rig.client.ask(srv.GetCartesianPath, "compute_cartesian_path", start_state=start, waypoints=way, max_step=0.05)
    query = msg.PositionIKRequest(robot_state=start, pose_stamped=at((3, 0, 0)), avoid_collisions=True)
    rig.client.ask(srv.GetPositionIK, "compute_ik", ik_request=query)
    statuses = [Status.GOAL_IN_COLLISION, Status.GOAL_UNREACHABLE, Status.GOAL_UNREACHABLE]
    assert [result.status for result in repeated(folder, 3)] == statuses


def test_a_folder_that_cannot_be_written_costs_only_a_warning(rig, folder):
    until(folder.exists)
    shutil.rmtree(folder)
    folder.write_text("")
    expect(rig.move(start=state(LEFT), frame="tool", target=at((3, 0, 0))), Status.GOAL_UNREACHABLE)
    until(lambda: "a failed request was not saved" in rig.planner.output())
    folder.unlink()
    expect(rig.move(start=state(LEFT), frame="tool", target=at((3, 0, 0))), Status.GOAL_UNREACHABLE)
    repeated(folder, 1)


def test_a_disk_that_hangs_holds_up_no_request_and_only_so_many_wait(monkeypatch):
    said, saved, free = [], [], threading.Event()
    logger = SimpleNamespace(info=lambda _: None, warning=lambda text, **_: said.append(text))
    monkeypatch.setattr(FailureSaver, "_log", SimpleNamespace(save=lambda *given: saved.append(free.wait())))
    saver = FailureSaver(logger, {"failure_folder": "anywhere"})
    vars(saver)["_worker"].catch_up()
    for status in [Status.BUSY, Status.CANCELLED] + [Status.NO_SOLUTION] * (TUNING.failures_waiting + 3):
        saver.note(None, None, komo.Result(status=status, message=""))
    free.set()
    until(lambda: len(saved) > TUNING.failures_waiting)
    assert (len(saved), len(said)) == (TUNING.failures_waiting + 1, 2)
