"""MoveTo and the services, from a real client in another process."""

import time

import numpy as np
import pytest
from action_msgs.msg import GoalStatus, GoalStatusArray
from action_msgs.srv import CancelGoal
from diagnostic_msgs.msg import DiagnosticArray
from komo_interfaces.action import MoveTo
from komo_interfaces.msg import CostReport, NamedPose, Task
from komo_interfaces.msg import Status as StatusMessage
from rcl_interfaces.srv import DescribeParameters, GetParameters
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

import komo_ros as komo
from komo_ros import Status
from komo_ros.planning.base.parameters import DECLARATIONS

from support import LEFT, RIGHT, WALL, WALLED, dense, load, pose_at
from support.oracle import Oracle
from support.rig import at, ball, curve, endless, expect, obstacle, result_of, state, swing
from support.ros_harness import LATCHED, until, wait

PARAMETERS = {"queue_size": 2}


def diagnosed(heard, name):
    entries = [entry for array in heard for entry in array.status if entry.name == f"komo_planner: {name}"]
    return {"message": entries[-1].message, **{pair.key: pair.value for pair in entries[-1].values}} if entries else {}


def test_statuses_are_the_same_as_in_python():
    assert {status.name: getattr(StatusMessage, status.name) for status in Status} == dict(Status.__members__)
    assert StatusMessage().code == 0 and MoveTo.Goal().align_axes == 7


def test_a_plan_is_safe_published_and_never_sent_to_the_controller(rig, planner):
    planned, commanded = (
        rig.listen(JointTrajectory, f"komo_planner/{topic}_trajectory") for topic in ("planned", "joint")
    )
    reports, target = rig.listen(CostReport, "komo_planner/cost_report"), pose_at(planner, RIGHT)
    answer = rig.move(
        start=state(LEFT),
        frame="tool",
        target=at(target.position, "base", target.orientation),
        obstacles=[obstacle(WALL)],
    )
    Oracle(planner).assert_safe(result_of(answer), WALLED)
    assert pose_at(planner, answer.trajectory.points[-1].positions).matrix == pytest.approx(target.matrix, abs=1e-3)
    assert until(lambda: planned) == [answer.trajectory] and until(lambda: reports) == [answer.report]
    assert {len(task.step_costs) for task in answer.report.tasks} == {len(answer.trajectory.points) - 1}
    assert not commanded and not rig.update().obstacles


def test_the_node_and_the_library_give_the_same_motion_for_the_same_tasks(rig, planner):
    weights = np.linspace(0, 0.01, 30)
    tasks = [
        Task(map="position", frames=["tool"], window=[1.0, 1.0], mode=Task.EQUALITY, target=[0.3, 0.45, 0.3]),
        Task(
            name="level",
            map="axis_product",
            frames=["tool", "base"],
            arguments="{axis: [1, 0, 0]}",
            mode=Task.EQUALITY,
            tolerance=0.01,
        ),
        Task(map="torque", precision=weights.tolist(), precision_per_step=True),
        Task(map="position", frames=["tool"], order=1, mode=Task.INEQUALITY, target=[0.5]),
    ]
    own = [
        komo.Task(komo.maps.Position("tool"), window=(1, 1), mode="equality", target=[0.3, 0.45, 0.3]),
        komo.Task(komo.maps.AxisProduct("tool", "base", axis=[1, 0, 0]), mode="equality", tolerance=0.01),
        komo.Task(komo.maps.Torque(), precision=weights[:, None]),
        komo.Task(komo.maps.Position("tool"), order=1, mode="inequality", target=0.5),
    ]
    answer = rig.call(
        "plan_trajectory",
        start=state(LEFT),
        tasks=tasks,
        obstacles=[obstacle(WALL)],
        steps=30,
        duration=4.0,
        parameters=["method=anytime"],
    )
    expected = planner.plan(
        komo.Request(LEFT, tasks=own, scene=WALLED, parameters={"steps": 30, "duration": 4, "method": "anytime"})
    )
    assert curve(expect(answer).trajectory).positions == pytest.approx(expected.trajectory.positions, abs=1e-9)
    assert "level" in [task.name for task in answer.report.tasks]


def test_named_goals_scaling_and_a_moving_start(rig, planner):
    answer = rig.move(
        start=state(LEFT, velocity=[0.1] * 7), named_goal="upright", velocity_scaling=0.3, acceleration_scaling=0.2
    )
    path, limits = curve(expect(answer).trajectory), planner.kinematics.limits
    assert path.velocities[0] == pytest.approx(0.1) and path.positions[-1] == pytest.approx(0)
    assert (np.abs(dense(path, 1)) / limits.velocity).max() <= 0.3001 and (
        np.abs(dense(path, 2)) / limits.acceleration
    ).max() <= 0.2001


def test_path_constraints(rig, planner):
    bits, start = MoveTo.Goal.STRAIGHT_LINE | MoveTo.Goal.KEEP_ORIENTATION, pose_at(planner, LEFT)
    answer = expect(rig.move(start=state(LEFT), frame="tool", target=at((0.3, 0, 0), "tool"), path_constraint=bits))
    tool = planner.kinematics.frame("tool", dense(curve(answer.trajectory)))
    offsets = (tool.position - start.position) @ start.matrix[:3, :3]
    assert np.abs(offsets[:, 1:]).max() < 5e-4 and offsets[-1, 0] == pytest.approx(0.3, abs=5e-4)
    assert np.abs(tool.rotation - start.matrix[:3, :3]).max() < 5e-3


@pytest.mark.parametrize("frame", ["elbow", "/elbow", "crate", "spot"])
def test_a_target_in_a_link_an_obstacle_or_a_marker(rig, planner, frame):
    crate = komo.Obstacle("crate", komo.Sphere(0.01), komo.Pose((2, 0, 1), (1, 2, 3, 4)))
    rig.update(add=[obstacle(crate)], markers=[NamedPose(name="spot", pose=at((0, 1, 0), "crate"))])
    T = planner.world(komo.Scene([crate], [komo.Marker("spot", "crate", komo.Pose((0, 1, 0)))])).transform(
        frame.strip("/"), LEFT
    )
    wanted = komo.Pose.from_matrix(np.linalg.inv(T) @ pose_at(planner, RIGHT).matrix)
    answer = expect(
        rig.call("solve_ik", start=state(LEFT), frame="tool", target=at(wanted.position, frame, wanted.orientation))
    )
    assert pose_at(planner, answer.solution.position).matrix == pytest.approx(pose_at(planner, RIGHT).matrix, abs=1e-3)


def test_check_state(rig, planner):
    expect(rig.call("check_state", state=state(LEFT)))
    expect(rig.call("check_state", state=state(LEFT + 3)), Status.START_OUT_OF_LIMITS, "joint6")
    answer = rig.call("check_state", state=state(LEFT), obstacles=[ball("ball", (0, 0, 0), 0.01, "elbow")])
    assert "ball" in (expect(answer, Status.START_IN_COLLISION).contact.first, answer.contact.second)


def zero_quaternion():
    (target := at((0.4, 0, 0.4))).pose.orientation.w = 0.0
    return target


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"frame": "tool", "target": at((0.4, 0, 0.4), "camera")}, "unknown frame 'camera'"),
        ({"frame": "tool", "target": zero_quaternion()}, "must not be zero"),
        ({"frame": "tool", "align_axes": 9}, "align_axes"),
        ({"frame": "tool", "named_goal": "ready"}, "exactly one of"),
        ({}, "exactly one of"),
        ({"joint_goal": JointState(name=["joint1", "joint2"], position=[1.0])}, "2 names and 1 position"),
        ({"joint_goal": state(LEFT * np.nan)}, "'joint1'"),
        ({"named_goal": "ready", "path_constraint": 1}, "only with a frame"),
        ({"named_goal": "ready", "velocity_scaling": 7.0}, "velocity_scaling"),
        ({"named_goal": "ready", "parameters": ["sead=1"]}, "did you mean 'seed'"),
        ({"named_goal": "ready", "obstacles": [ball("b", (2, 0, 0), frame="nowhere")]}, "obstacle 'b': unknown frame"),
    ],
)
def test_a_bad_goal_is_aborted_with_its_cause(rig, fields, words):
    ended = wait(rig.client.send(MoveTo.Goal(start=state(LEFT), **fields))[1])
    assert (
        ended.status == GoalStatus.STATUS_ABORTED
        and not expect(ended.result, Status.INVALID_REQUEST, words).trajectory.points
    )


def test_the_deadline_of_a_goal(rig):
    expect(
        wait(rig.client.send(swing(deadline=0.001, obstacles=[obstacle(WALL)]))[1]).result,
        Status.NO_SOLUTION,
        "deadline",
    )


def test_feedback_diagnostics_and_cancel_while_a_plan_runs(rig):
    feedback, heard = [], rig.listen(DiagnosticArray, "/diagnostics")
    began = time.monotonic()
    handle, result = rig.client.send(endless(), lambda message: feedback.append(message.feedback))
    until(lambda: diagnosed(heard, "readiness").get("planning") == "1" and feedback and feedback[-1].iteration > 40)
    expect(rig.call("check_state", state=state(LEFT)))
    assert feedback[-1].phase in ("optimize", "validate") and feedback[-1].cost > 0
    assert len(feedback) <= 10 * (time.monotonic() - began) + 2  # the rate's bound, which slowness cannot break
    rig.client.cancel(handle)
    assert wait(result).status == GoalStatus.STATUS_CANCELED
    assert not expect(result.result().result, Status.CANCELLED).trajectory.points


def test_diagnostics_tell_of_the_last_request(rig):
    heard, answer = rig.listen(DiagnosticArray, "/diagnostics"), wait(rig.client.send(swing())[1]).result
    last = until(
        lambda: (
            (said := diagnosed(heard, "last request")).get("planning_time") == str(answer.report.planning_time) and said
        )
    )
    assert last["status"] == "SUCCESS" and {
        "time/optimize",
        "time/validate",
        "cost/smoothness",
        "violation/velocity_limits",
    } <= set(last)
    assert diagnosed(heard, "readiness")["ready"] == "True" and "joint1" in diagnosed(heard, "readiness")["message"]


def test_past_the_queue_a_request_is_busy_and_a_queued_one_can_be_cancelled(rig):
    until(lambda: wait(rig.client.send(swing())[1]).result.status.code == Status.SUCCESS)
    running, dropped, waiting = (rig.client.send(goal) for goal in (endless(), swing(), swing()))
    expect(wait(rig.client.send(swing())[1]).result, Status.BUSY)
    expect(rig.call("plan_trajectory", start=state(LEFT)), Status.BUSY)
    rig.client.cancel(dropped[0])
    expect(wait(dropped[1]).result, Status.CANCELLED, "queued")
    assert not running[1].done()
    rig.client.cancel(running[0])
    expect(wait(waiting[1]).result)


def test_a_result_can_be_asked_for_late(rig):
    handle, result = rig.client.send(swing())
    first = expect(wait(result).result)
    time.sleep(1.0)
    assert wait(rig.client.result_of(handle)).result == first


def test_all_who_wait_for_a_result_get_it(rig):
    handle, first = rig.client.send(endless())
    second = rig.client.result_of(handle)
    rig.client.ask(MoveTo.Impl.GetResultService, "komo_planner/move_to/_action/get_result")  # answered after those
    assert not first.done() and not second.done()
    rig.client.cancel(handle)
    assert expect(wait(first).result, Status.CANCELLED) == wait(second).result


def test_the_action_protocol_beyond_one_goal(rig):
    statuses = rig.listen(GoalStatusArray, "komo_planner/move_to/_action/status", LATCHED)
    sent = [rig.client.send(endless()) for _ in range(2)]
    cancelled = rig.client.ask(CancelGoal, "komo_planner/move_to/_action/cancel_goal")
    assert [info.goal_id for info in cancelled.goals_canceling] == [handle.goal_id for handle, _ in sent]
    assert [wait(result).status for _, result in sent] == [GoalStatus.STATUS_CANCELED] * 2
    until(lambda: [each.status for each in statuses[-1].status_list[-2:]] == [GoalStatus.STATUS_CANCELED] * 2)
    assert rig.client.cancel(sent[0][0]).return_code == CancelGoal.Response.ERROR_GOAL_TERMINATED
    assert (
        rig.client.ask(MoveTo.Impl.GetResultService, "komo_planner/move_to/_action/get_result").status
        == GoalStatus.STATUS_UNKNOWN
    )


def test_parameters_are_described_checked_and_used(rig):
    described = rig.client.ask(
        DescribeParameters, "komo_planner/describe_parameters", names=list(DECLARATIONS)
    ).descriptors
    assert len(described) == len(DECLARATIONS)
    assert all(
        d.description and (d.integer_range or d.floating_point_range or d.additional_constraints) for d in described
    )
    assert "did you mean 'barrier'" in rig.set(method="barier").reason
    assert not any(
        rig.set(**bad).successful for bad in ({"velocity_scaling": 2.0}, {"seed": "one"}, {"group": "gripper"})
    )
    try:
        assert rig.set(preset="paper").successful and rig.set(duration=3).successful
        assert (
            rig.client.ask(GetParameters, "komo_planner/get_parameters", names=["collision_margin"])
            .values[0]
            .double_value
            == 0.1
        )
        answer = expect(wait(rig.client.send(swing(parameters=["seed=4"]))[1]).result)
        assert rig.set(preset="default").successful and rig.set(duration=0).successful
        sources = dict(zip(answer.report.parameters, answer.report.parameter_sources, strict=True))
        assert [sources[key] for key in ("duration=3.0", "seed=4", "collision_margin=0.1")] == [
            "ros",
            "request",
            "preset",
        ]
        assert (
            wait(rig.client.send(swing(parameters=answer.report.parameters))[1]).result.trajectory == answer.trajectory
        )
    finally:
        rig.set(preset="default", duration=0)


def test_mixed_requests_from_four_clients_each_get_their_answer():
    assert load.run(80)[0] == {"right": 80}
