"""Bad links and odd robots, which only the fake hardware can show."""

import json
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from komo_interfaces.action import Execute, MoveTo
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState

from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.ros.base import to_messages

from support import LEFT, RIGHT
from support.cells import ARM, HAS_ACTIONS, NEEDS_ACTIONS, NEEDS_MANAGER, Cell
from support.rig import JOINTS, PATIENT, Rig, expect, state
from support.ros_harness import Domain, joint_state, until, wait

FAILED = Status.EXECUTION_FAILED


@pytest.fixture(scope="module")
def _cell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    endless = Path(DEMO_ROBOT["urdf"]).read_text().replace('"joint1" type="revolute"', '"joint1" type="continuous"')
    (folder / "arm.urdf").write_text(endless)
    with Domain() as domain:
        yield Cell(domain, folder, "fake topic", robot=DEMO_ROBOT | {"urdf": folder / "arm.urdf"})


@pytest.fixture
def cell(_cell):
    yield _cell
    _cell.trouble(reports="plain", command_delay=0.0, state_delay=0.0, state_noise=0.0, lose_every=0, speed_scaling=1.0)
    _cell.trouble(replacement="stamp", max_points=0)
    _cell.set(state_timeout=PATIENT["state_timeout"], jump_tolerance=0.03, can_replace_trajectory=True, max_points=0)
    time.sleep(0.5)


def test_a_short_gap_in_the_states_is_ridden_out(cell):
    result = cell.swing()[1]
    cell.trouble(reports="nothing")
    time.sleep(0.55)
    cell.trouble(reports="plain")
    expect(wait(result).result)
    assert np.diff(cell.track()[1]).min() > -1e-9


def test_a_long_gap_holds_the_arm_wherever_it_is(cell):
    result = cell.swing(velocity_scaling=0.2)[1]
    cell.set(state_timeout=0.4)
    cell.trouble(reports="nothing")
    time.sleep(1.0)
    cell.trouble(reports="plain")
    expect(wait(result).result, FAILED, "stale")
    cell.assert_rests()
    assert np.diff(cell.track()[1]).min() > -1e-6 and cell.position() < 0


def test_a_stop_that_is_never_seen_says_so(cell):
    handle, result = cell.swing()
    cell.trouble(reports="nothing")
    cell.client.cancel(handle)
    expect(wait(result).result, FAILED, "NOT SEEN TO STOP: its state is not coming")


@pytest.mark.parametrize("trouble", [{"command_delay": 0.3}, {"state_delay": 0.3}, {"state_noise": 1e-4}])
def test_a_cancel_on_a_late_or_noisy_link(cell, trouble):
    cell.trouble(**trouble)
    handle, result = cell.swing(-0.9)
    cell.slide(0.6)
    here = cell.position()
    until(lambda: cell.position() > here + 0.1)
    cell.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED, "rests")
    cell.assert_rests()
    cell.assert_no_step()
    assert cell.position() < 0.9


@pytest.mark.parametrize("pace", [1.0, 0.5])
def test_a_controller_that_takes_a_past_stamp_for_now_is_not_thrown_back(cell, pace):
    cell.trouble(replacement="blend")
    cell.set(jump_tolerance=1.0)  # so that a busy machine does not turn the brake into a hold
    handle, result = cell.swing(-0.95)
    cell.slide(pace)
    until(lambda: cell.position() > -0.6)
    cell.client.cancel(handle)
    expect(wait(result).result, Status.CANCELLED, "rests")
    assert len(cell.commands[1][1].points) > 1
    cell.assert_no_step()


def test_what_needs_a_trajectory_replaced_is_refused_where_none_can_be(cell):
    cell.go_left()
    cell.set(can_replace_trajectory=False)
    goal = {"joint_goal": state(RIGHT), "execute": True}
    expect(cell.move(**goal, replan=True), Status.INVALID_REQUEST, "replan needs to replace a running trajectory")
    expect(cell.move(**goal), FAILED, "its topic has no cancel")
    assert cell.position() == pytest.approx(LEFT[0])


@NEEDS_ACTIONS
def test_a_controller_that_cannot_replace_a_trajectory_is_stopped_by_a_cancel(domain, tmp_path):
    cell = Cell(domain, tmp_path, "fake action", can_replace_trajectory=False, jump_tolerance=1.0)
    cell.trouble(replacement="reject")
    for can_replace in (False, True):  # a brake is rejected, and the cancel then follows it
        cell.set(can_replace_trajectory=can_replace)
        handle, result = cell.swing()
        cell.client.cancel(handle)
        expect(wait(result).result, Status.CANCELLED, "the controller holds")
        cell.assert_rests()
        assert cell.position() < 0 and ("another one is running" in cell.hardware.output()) == can_replace


def test_a_lead_in_is_not_sent_as_one_point_too_many(cell):
    def run():
        return wait(cell.client.send(Execute.Goal(trajectory=plan))[1]).result

    cell.go_left()
    plan = expect(cell.move(start=state(LEFT + 0.005), joint_goal=state(LEFT + 0.1))).trajectory
    cell.trouble(max_points=len(plan.points))
    cell.set(max_points=len(plan.points))
    expect(run(), FAILED, f"lead-in from where the robot rests, the trajectory has {len(plan.points) + 1} points")
    cell.set(max_points=0)
    expect(run(), FAILED, "did not move")
    assert f"it has more than {len(plan.points)} points" in cell.hardware.output()


def test_a_stop_that_gets_lost_is_repeated(cell):
    handle, result = cell.swing()
    cell.trouble(lose_every=1)
    cell.client.cancel(handle)
    time.sleep(0.4)
    assert not result.done()
    cell.trouble(lose_every=0)
    expect(wait(result).result, Status.CANCELLED, "the controller holds")
    cell.assert_rests()
    assert cell.position() < 0.9


def test_a_continuous_joint_may_be_reported_wrapped(cell):
    expect(cell.move(joint_goal=joint_state({"joint1": -2.8}), execute=True))
    cell.trouble(reports="wrapped")
    expect(cell.move(joint_goal=joint_state({"joint1": 2.8}), execute=True))
    assert cell.position() == pytest.approx(2.8) and cell.track()[1].min() < -3


def test_a_paused_simulator_aborts_nothing(domain):
    rig, simulated = Rig(domain, DEMO_ROBOT | {"deadline": 120, "use_sim_time": True}), {"time": 100.0, "rate": 1.0}
    domain.start("fake_hardware", DEMO_ROBOT | {"initial_state": "aside", "use_sim_time": True})
    clock, done = rig.client.publisher(Clock, "/clock"), threading.Event()

    def simulate():
        while not done.wait(0.005):
            simulated["time"] += 0.005 * simulated["rate"]
            now = to_messages.duration(simulated["time"])
            (message := Clock()).clock.sec, message.clock.nanosec = now.sec, now.nanosec
            clock.publish(message)

    threading.Thread(target=simulate, daemon=True).start()
    try:
        states = rig.client.listen(JointState, "joint_states")
        until(lambda: states and states[-1].header.stamp.sec >= 100)  # the hardware has found /clock too
        rig.await_state()
        heard = []
        result = rig.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True), heard.append)[1]
        until(lambda: heard and heard[-1].feedback.progress > 0.1)
        simulated["rate"] = 0.0
        time.sleep(2.0)
        assert not result.done()
        simulated["rate"] = 1.0
        expect(wait(result).result, words="arrived")
    finally:
        done.set()


@pytest.mark.parametrize(
    "kind", ["fake action" if HAS_ACTIONS else "fake topic", pytest.param("real action", marks=NEEDS_MANAGER)]
)
def test_groups_and_a_group_on_two_controllers(domain, tmp_path, kind):
    halves = {"shoulder": JOINTS[:3], "wrist": JOINTS[:2:-1], "hand": ("gripper",)}
    cell, goal = Cell(domain, tmp_path, kind, halves), RIGHT + np.eye(7)[4]
    expect(cell.move(group="gripper", named_goal="closed", execute=True))
    assert cell.position("gripper") == pytest.approx(0.04)
    expect(cell.move(group="griper", named_goal="closed"), Status.INVALID_REQUEST, "did you mean 'gripper'")
    expect(cell.move(joint_goal=state(LEFT), execute=True))
    expect(cell.move(joint_goal=state(goal), execute=True, velocity_scaling=0.3))
    assert [cell.position(joint) for joint in JOINTS] == pytest.approx(goal)
    result = cell.swing(joint_goal=state(goal), velocity_scaling=0.3)[1]
    cell.activate(False, "wrist")
    expect(wait(result).result, FAILED, "'wrist' gave up the trajectory (INVALID_GOAL" if cell.action else "strayed")
    here = cell.position()
    time.sleep(0.3)
    assert cell.position() == pytest.approx(here) and here < 0


@pytest.mark.parametrize(
    "kind", [pytest.param("fake action", marks=NEEDS_ACTIONS), pytest.param("real action", marks=NEEDS_MANAGER)]
)
def test_a_gripper_behind_gripper_command(domain, tmp_path, kind):
    cell = Cell(domain, tmp_path, kind, ARM, ["hand_controller"])
    for name, value in (("closed", 0.04), ("open", 0.0)):
        expect(cell.move(group="gripper", named_goal=name, execute=True))
        assert cell.position("gripper") == pytest.approx(value)


def test_parameters_of_other_nodes_are_no_slips(domain, tmp_path):
    others = {"update_rate": 500, "robot_ip": "127.0.0.1", "speed": 0.5, "groups": ["a"], "controllers": ["b"]}
    (tmp_path / "all.yaml").write_text(json.dumps({"/**": {"ros__parameters": others}}))
    Rig(domain, DEMO_ROBOT, "--params-file", tmp_path / "all.yaml")
    for section, slip in (("/**", "velocity_scalling"), ("komo_planner", "scen")):
        (tmp_path / "slip.yaml").write_text(json.dumps({section: {"ros__parameters": {slip: 0.1}}}))
        planner = domain.start("planner_main", DEMO_ROBOT, "--params-file", tmp_path / "slip.yaml")
        assert planner.process.wait(600) == 2 and f"'{slip}'; did you mean" in planner.output()
