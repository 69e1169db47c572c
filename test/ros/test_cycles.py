"""A cycle in production, over ROS: loads, goals that are passed in motion, and the cell's other devices."""

import contextlib
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Vector3
from komo_interfaces.action import Execute, MoveTo, RunSequence
from komo_interfaces.msg import Attachment, Call, JointRange, NamedPose, Step, Straight, Task
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory

import komo_ros as komo
from komo_ros import Status
from komo_ros.ros.base import to_messages
from komo_ros.ros.node import requests
from komo_ros.ros.scene.update import Frames, things_of

from support import LEFT, RIGHT, dense, pose_at
from support.loads import Torques, crate
from support.rig import at, ball, curve, expect, obstacle, state
from support.ros_harness import joint_state, until, wait

PARAMETERS = {"jump_tolerance": 1.0, "call_timeout": 60.0}  # for a busy machine
FAILED, INVALID = Status.EXECUTION_FAILED, Status.INVALID_REQUEST
HELD = Attachment(name="crate", link="tool")


@pytest.fixture(scope="module")
def _cell(_rig):
    states = _rig.add_hardware()[1]
    return SimpleNamespace(states=states, sent=_rig.listen(JointTrajectory, "komo_planner/joint_trajectory"))


@pytest.fixture
def cell(rig, _cell):
    """The robot rests at LEFT. `sent` are the commands since."""
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    _cell.sent.clear()
    return _cell


def turned(angle):
    return LEFT + angle * np.eye(7)[0]


def to(angle, **fields):
    return Step(joint_goal=state(turned(angle)), **fields)


def run(rig, *steps, heard=None, **fields):
    goal = RunSequence.Goal(sequence=steps, **{"execute": True, **fields})
    return rig.client.send(goal, None if heard is None else lambda message: heard.append(message.feedback))


def outcome(sent, status=Status.SUCCESS, words=""):
    return expect(wait(sent[1]).result, status, words)


def grasp(rig, mass, center=None):
    rig.update(add=[obstacle(replace(crate(mass, center=center), link=None), "tool")], attach=[HELD])


@contextlib.contextmanager
def serving(rig, kind, name, serve):
    node, group = rig.client.node, ReentrantCallbackGroup()
    service = wait(node.executor.create_task(node.create_service, kind, name, serve, callback_group=group))
    yield
    wait(node.executor.create_task(node.destroy_service, service))


def test_every_key_of_a_step_comes_back_from_its_message(planner):
    poses, down = [komo.Pose((0.1 * k, 0, 0)) for k in range(3)], komo.Straight((0, 0, 1), 0.1, speed=0.05)
    limits = {"tool_speed": 0.3, "min_tool_speed": 0.2, "tool_acceleration": 2.0, "max_tilt": 0.4}
    goal = komo.PoseGoal(
        "tool", any_of=poses[:2], scores=[1, 2], through=poses[2:], posture={"joint3": 0.5}, approach=down, **limits
    )
    steps = [
        replace(goal, workpiece="forearm"),
        komo.Move(
            replace(goal, relative_to="base"), parameters={"seed": 3}, joint_ranges={"joint1": (-1, 1)}, stop=False
        ),
        komo.Move(komo.PoseGoal("tool", poses[1], relative_to="base", arc_via=(0, 0.1, 0)), blend_radius=0.02),
        komo.PoseGoal("tool", poses[1], workpiece="forearm", arc_center=(0, 0.1, 0)),
        *(komo.Wait(seconds) for seconds in (0.0, 1.5)),
        *(komo.Call("valve", value) for value in (None, False, True)),
    ]
    settings = SimpleNamespace(with_headroom=dict, planning=komo.Parameters())
    parts = SimpleNamespace(
        settings=settings, services=SimpleNamespace(full_name=str), planners=None, states=None, scenes=None
    )
    messages, frames = [to_messages.step(step, "") for step in steps], Frames(planner.kinematics, None, {}, dict)
    assert requests.RequestReader(parts).sequence(messages, frames, {}) == steps


@pytest.mark.parametrize("frame", ["", "forearm", "seam", "base"])
def test_poses_in_any_frame_are_put_into_the_workpiece(planner, frame):
    on_it, seam = komo.Pose((0.1, 0.2, 0.3), (0, 1, 0, 0)), komo.Marker("seam", "forearm", komo.Pose((0, 0.2, 0)))
    start = dict(zip(planner.joint_names, LEFT.tolist(), strict=True))
    frames = Frames(planner.kinematics, None, things_of(komo.Scene(markers=[seam])), lambda: start)
    T_frame_forearm = {"seam": np.linalg.inv(seam.pose.matrix), "base": planner.kinematics.transform("forearm", LEFT)}
    target = to_messages.stamped(komo.Pose.from_matrix(T_frame_forearm.get(frame, np.eye(4)) @ on_it.matrix), frame)
    message = MoveTo.Goal(frame="tool", target=target, workpiece="forearm")
    for goal in (
        requests.goal(message, requests.pose_reader(message, frames)),
        requests.step_goal(Step(frame="tool", target=target, workpiece="forearm"), frames),
    ):
        assert goal.pose.matrix == pytest.approx(on_it.matrix) and goal.relative_to is None


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (Step(wait=1.0, detach="part"), "exactly one"),
        (Step(wait=-2.0), "seconds to wait"),
        (Step(wait=float("nan")), "seconds to wait"),
        (Step(wait=1.0, stop=False), "only a step with a goal takes stop"),
        (Step(call=Call(value=[True])), "the service to call"),
        (Step(call=Call(service="no spaces")), "not a valid name"),
        (to(0.1, max_tilt=0.1), "max_tilt needs a goal with a frame"),
        (to(0.1, joint_ranges=[JointRange(joint="joint1")] * 2), "'joint1' twice"),
        (to(0.1, parameters=["sped=1"]), "unknown parameter"),
        (to(0.1, stop=False), "last step"),
        (Step(frame="tool", approach=Straight(speed=0.1)), "approach"),
        (Step(frame="tool", target=at((0, 0, 0), "base"), workpiece="table"), "'table'"),
    ],
)
def test_a_bad_step_is_refused_before_anything_moves(rig, _cell, step, words):
    _cell.sent.clear()
    answer = outcome(run(rig, to(0.2), step), INVALID, words)
    assert answer.status.message.startswith("step 1") and not _cell.sent


def test_the_keys_of_a_request_reach_the_planner(rig, planner):
    ranges, start = [JointRange(joint="joint1", lower=-1.2, upper=0.0)], state(LEFT)
    far, near = (to_messages.stamped(pose_at(planner, turned(angle)), "") for angle in (0.8, 0.1))
    for ask in (rig.move, lambda **fields: rig.call("solve_ik", **fields)):
        choices = {"start": start, "frame": "tool", "any_of": [far, near]}
        assert [expect(ask(**choices, scores=scores)).chosen for scores in ([], [9.0, 0.0])] == [1, 0]
        expect(ask(**choices, posture=joint_state({"joint1": 9})), Status.GOAL_OUT_OF_LIMITS, "posture")
        expect(ask(**choices | {"start": state(RIGHT)}, joint_ranges=ranges), Status.START_OUT_OF_LIMITS, "ranges")
    bent = LEFT + 0.3 * np.eye(7)[5]
    T_forearm_tool = np.linalg.inv(planner.kinematics.transform("forearm", bent)) @ pose_at(planner, bent).matrix
    on_it = {
        "frame": "tool",
        "workpiece": "forearm",
        "target": to_messages.stamped(komo.Pose.from_matrix(T_forearm_tool), ""),
    }
    assert expect(rig.move(start=start, **on_it)).trajectory.points[-1].positions[4:] == pytest.approx(
        bent[4:], abs=0.01
    )
    tasks = [Task(map="joint_state", target=RIGHT)]
    expect(
        rig.call("plan_trajectory", start=state(RIGHT), tasks=tasks, joint_ranges=ranges), Status.START_OUT_OF_LIMITS
    )
    outcome(run(rig, to(2.0), start=start, joint_ranges=ranges, execute=False), Status.GOAL_OUT_OF_LIMITS, "ranges")
    slow = Straight(direction=Vector3(z=1.0), distance=0.05, speed=0.02)
    assert curve(expect(rig.move(start=start, frame="tool", target=far, approach=slow)).trajectory).duration > 2.5


def test_a_steps_own_settings_count_for_it_alone_and_leave_headroom(rig, planner):
    aside = Task(map="joint_state", arguments="{joints: [joint7]}", mode=Task.EQUALITY, window=[0.5, 0.5], target=[0.3])
    steps = to(2.5, parameters=["velocity_scaling=1"]), to(0.0), to(0.5, tasks=[aside])
    answer = outcome(run(rig, *steps, start=state(LEFT), velocity_scaling=0.3, execute=False))
    fast, slow, bent = map(curve, answer.segments)
    shares = [np.abs(dense(each, 1)[:, 0]).max() / planner.kinematics.limits.velocity[0] for each in (fast, slow)]
    assert 0.96 < shares[0] < 0.97001 and shares[1] < 0.30001
    assert bent.sample(bent.duration / 2)[6] == pytest.approx(0.3, abs=2e-3)


def test_a_mass_stays_with_its_object_and_shows_in_the_reports(rig, cell, planner):
    def listed():
        return [(each.mass, list(each.center_of_mass)) for each in rig.update().obstacles]

    part = obstacle(replace(crate(2.0), link=None, center_of_mass=(0, 0.01, 0)), "tool")
    for change in (
        {"add": [part]},
        {"move": [NamedPose(name="crate", pose=part.pose)]},
        {"attach": [HELD]},
        {"attach": [Attachment(name="crate", link="hand")]},
        {"detach": ["crate"]},
    ):
        rig.update(**change)
        assert listed() == [(2.0, [0, 0.01, 0])]
    outcome(run(rig, Step(attach=HELD), Step(detach="crate")))
    assert listed() == [(2.0, [0, 0.01, 0])] and not expect(rig.move(joint_goal=state(RIGHT))).report.effort_shares
    part.center_of_mass = [0.0]
    rig.update(INVALID, "center_of_mass", add=[part])
    grasp(rig, 5.0)
    diagnostics = rig.listen(DiagnosticArray, "/diagnostics")
    answer = expect(rig.move(joint_goal=state(turned(2.0) + 0.5)))
    report, shares = answer.report, Torques(planner, [crate(5.0)]).shares(curve(answer.trajectory))
    assert report.effort_joints == list(planner.joint_names) and report.effort_shares == pytest.approx(shares, abs=0.01)
    wanted = {"limited_by": " ".join(report.limited_by), "effort_share/joint2": str(report.effort_shares[1])}
    until(lambda: diagnostics and wanted.items() <= {(v.key, v.value) for v in diagnostics[-1].status[-1].values})
    assert report.limited_by[1] in planner.joint_names


def test_a_stored_plan_is_held_to_what_the_hand_holds_when_it_runs(rig, cell):
    stored = expect(rig.move(joint_goal=state(turned(0.2)))).trajectory
    grasp(rig, 15.0)
    refused = wait(rig.client.send(Execute.Goal(trajectory=stored))[1]).result
    assert "effort limit" in refused.status.message and refused.status.code != Status.SUCCESS and not cell.sent
    outcome(rig.client.send(Execute.Goal(trajectory=stored, parameters=["check_efforts=never"])))


def test_a_brake_keeps_the_effort_limits(rig, cell, planner):
    grasp(rig, 9.0, center := (0, 0, 0.4))  # it hangs far below the wrist
    sent = rig.client.send(MoveTo.Goal(joint_goal=state(turned(3.5)), execute=True, velocity_scaling=0.4))
    until(lambda: sent[1].done() or cell.states[-1].position[0] > -0.8)
    rig.client.cancel(sent[0])
    outcome(sent, Status.CANCELLED)
    stop = curve(cell.sent[1])
    assert 0.9 < Torques(planner, [crate(9.0, center=center)]).shares(stop).max() <= 1 and stop.positions[-1, 0] < 2


def test_a_mass_that_grows_on_the_way_stops_the_robot_before_it_is_too_heavy(rig, cell, planner):
    grasp(rig, 0.5)
    stretched, heard = [0.0, 1.2, 0, 0.8, 0, np.pi - 2.0, 0], []
    sent = run(rig, to(0.5, stop=False), Step(joint_goal=state(stretched)), heard=heard, velocity_scaling=0.15)
    until(lambda: sent[1].done() or (heard and heard[-1].progress > 0.05))
    grasp(rig, 9.0)
    answer = outcome(sent, FAILED, "in step 1, with 9 kg held")
    torques = Torques(planner, [crate(9.0)])
    assert torques.shares(curve(cell.sent[1])).max() <= 1 < torques.shares(curve(answer.segments[1])).max()


def test_a_mass_that_grows_between_two_steps_keeps_the_next_from_starting(rig, cell):
    grasped = Future()

    async def lift(_, response):
        threading.Thread(
            target=lambda: (grasp(rig, 15.0), grasped.set_result(True), rig.client.node.executor.wake())
        ).start()
        return Trigger.Response(success=await grasped)

    with serving(rig, Trigger, "lift", lift):
        answer = outcome(run(rig, Step(call=Call(service="lift")), to(0.2)), FAILED, "with 15 kg held")
    assert answer.step == 1 and not cell.sent


def test_goals_that_are_passed_run_as_one_command(rig, cell):
    heard = []
    answer = outcome(run(rig, to(0.2, stop=False), to(0.4, stop=False), to(0.6), to(0.5), heard=heard))
    (whole, last), segments = map(curve, cell.sent), list(map(curve, answer.segments))
    assert whole.duration == pytest.approx(sum(each.duration for each in segments[:3]))
    assert segments[0].velocities[-1, 0] > 0.1 and not whole.velocities[-1].any()
    assert np.array_equal(last.positions, segments[3].positions)
    until(lambda: heard[-1].step == 3 and heard[-1].progress == 1)
    marks = [(each.step, each.progress) for each in heard if each.step >= 0]
    assert [step for step, _ in marks] == sorted(step for step, _ in marks) and len(dict(marks)) == 4


def test_each_step_of_a_run_is_watched_with_its_own_clearance(rig, cell, planner):
    def beside(angle):
        below = np.add(pose_at(planner, turned(angle)).position, (0, 0, -0.09))
        return ball(f"at {angle}", below, 0.02)

    steps = to(0.2, stop=False), to(0.9, stop=False), to(1.8, parameters=["required_clearance=0.1"])
    sent = run(rig, *steps, heard=(heard := []), velocity_scaling=0.15)
    until(lambda: sent[1].done() or (heard and heard[-1].progress > 0))
    rig.update(add=[beside(0.4)])
    until(lambda: sent[1].done() or (heard[-1].step == 1 and heard[-1].progress > 0.1))
    rig.update(add=[beside(1.7)])
    answer = outcome(sent, FAILED, "in step 2, ")
    assert "'at 1.7'" in answer.status.message and answer.status.message.startswith("step 1") and answer.step == 1
    assert turned(0.2)[0] < cell.states[-1].position[0] < turned(0.9)[0]


@pytest.mark.parametrize("in_sequence", [False, True])
def test_feedback_counts_each_pose_as_the_slowed_arm_passes_it(rig, cell, planner, in_sequence):
    here, ways = pose_at(planner, LEFT), [0.02, 0.0201, 0.0202, 0.05, 0.08, 0.1]
    *through, end = (at(np.add(here.position, (way, 0, 0)), "", here.orientation) for way in ways)
    fields, heard = {"frame": "tool", "target": end, "through": through, "blend": 0.001, "tool_speed": 0.2}, []
    goal = RunSequence.Goal(sequence=[Step(wait=0.0), Step(**fields)]) if in_sequence else MoveTo.Goal(**fields)
    goal.execute = True
    rig.set("komo_fake_hardware", speed_scaling=0.5)
    try:
        answer = outcome(rig.client.send(goal, lambda message: heard.append(message.feedback)))
    finally:
        rig.set("komo_fake_hardware", speed_scaling=1.0)
    motion = curve(answer.segments[0] if in_sequence else answer.trajectory)
    times = np.array(answer.through_times[0].times if in_sequence else answer.through_times)
    moved = planner.kinematics.frame("tool", motion.sample(times)).position[:, 0] - here.position[0]
    assert moved == pytest.approx(ways[:-1], abs=1.5e-3)
    until(lambda: heard[-1].progress == 1)
    counts = [each.passed for each in heard]
    assert counts == sorted(counts) and set(counts) == set(range(6))
    latest = {each.progress: each.passed for each in heard}  # both come from the measured place on the curve
    assert len(latest) > 5 and all(count == (times <= share * motion.duration).sum() for share, count in latest.items())


def test_calls_and_waits_take_their_turns_while_the_robot_rests(rig, cell):
    calls, heard = [], []

    def serve(request, response):
        calls.append(
            (getattr(request, "data", None), round(cell.states[-1].position[0], 3), cell.states[-1].header.stamp)
        )
        response.success = True
        return response

    valve = [Step(call=Call(service="valve", value=[value])) for value in (True, False)]
    steps = valve[0], to(0.1), Step(call=Call(service="~/door")), Step(wait=0.5), valve[1]
    with serving(rig, SetBool, "valve", serve), serving(rig, Trigger, "komo_planner/door", serve):
        outcome(run(rig, *steps, execute=False))
        assert not calls
        outcome(run(rig, *steps, heard=heard))
    assert [call[:2] for call in calls] == [(True, -1.0), (None, -0.9), (False, -0.9)]
    until(lambda: heard[-1].step == 4)
    assert {each.step for each in heard} >= set(range(5))
    assert any(0 < each.progress < 1 for each in heard if each.doing == "wait 0.5 s")


def test_a_call_that_fails_ends_the_sequence_there(rig, cell):
    asked, steps = [], (Step(wait=0.0), Step(call=Call(service="door")), to(0.1))

    async def never(request, _):
        asked.append(request)
        await Future()

    with serving(rig, Trigger, "door", lambda *_: Trigger.Response(message="it is jammed")):
        assert outcome(run(rig, *steps), FAILED, "step 1 (call 'door'): the service failed: it is jammed").step == 1
    with serving(rig, Trigger, "silent", never):
        steps[1].call.service = "silent"
        sent = run(rig, *steps)
        until(lambda: asked)
        rig.client.cancel(sent[0])
        assert outcome(sent, Status.CANCELLED).step == 1
        rig.set(call_timeout=0.2)
        outcome(run(rig, *steps), FAILED, "has not answered, and call_timeout is 0.2 s")
        steps[1].call.value = [True]
        outcome(run(rig, *steps), FAILED, "no std_srvs/SetBool serves /silent")
        rig.set(call_timeout=PARAMETERS["call_timeout"])
    sent = run(rig, Step(wait=3600.0), to(0.1), heard=(heard := []))
    until(lambda: heard and heard[-1].step == 0)
    rig.client.cancel(sent[0])
    assert outcome(sent, Status.CANCELLED).step == 0 and not cell.sent and len(asked) == 2
