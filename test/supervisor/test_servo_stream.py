"""The servo's stream on a simulated joint_trajectory_controller."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Jog, ServoStatus, Status, Twist
from komo_ros.common.errors import Failure
from komo_ros.description.model import GRIPS, Controller
from komo_ros.execution.events import StopRobot
from komo_ros.execution.simulated import PERIOD
from komo_ros.execution.stop import StopReason
from komo_ros.execution.stream import streaming
from komo_ros.supervisor.servo_scene import SceneNews
from komo_ros.supervisor.servo_stream import StreamState
from komo_ros.supervisor.swept_volume import Sweep

from support import LEFT, WALL, WALLED, pose_at
from support.streams import SETTINGS, StreamedArm, Troubles

SWING = Jog({"joint1": 1.0})
STEP = 0.005  # radians
STOP = StopRobot(StopReason.CANCELLED, "it was asked to")
LOSSY, BUSY = Troubles(loss=0.2, transit=0.004), Troubles(transit=0.004, late_ticks=0.02, slow_steps=0.01)
ROUGH = BUSY._replace(loss=0.2)


def weave(time):
    return Jog({"joint1": 1.2 * np.sin(4 * time), "joint4": 0.8 * np.cos(5 * time)})


def acceleration_share(arm, planner):
    return (arm.rates(2) / planner.kinematics.limits.acceleration).max()


def ended(arm, reason):
    arm.run(5.0)
    assert arm.stream.result.reason == reason and arm.rests()
    return arm.stream.result


def any_target(random, planner):
    wall = komo.Pose(np.add(WALL.pose.position, random.normal(0, 0.1, 3)), pose_at(planner, LEFT).orientation)
    jog = Jog(dict(zip(planner.joint_names, random.uniform(-2, 2, 7), strict=True)))
    return [komo.PoseGoal("tool", wall), Twist("tool", (0.2, 0.6, -0.1)), jog, None][random.choice(4)]


@pytest.mark.parametrize("seed", range(12))
def test_a_history_of_troubles_keeps_the_limits_and_the_wall(planner, seed):
    from support.oracle import Oracle

    random = np.random.default_rng(seed)
    skew, delay = [(0, 0), (0, 0.05), (0.3, 0), (-0.1, 0.05)][seed % 4]
    troubles = (LOSSY, BUSY, ROUGH)[seed % 3]
    arm = StreamedArm(planner, troubles._replace(skew=skew, state_delay=delay), seed, WALLED)
    while ServoStatus.COLLISION not in arm.codes:
        arm.run(0.1, SWING)
        assert arm.wall < 10
    for _ in range(6):
        arm.run(random.uniform(0.05, 0.8), any_target(random, planner))
    arm.stream.tick(STOP)
    assert ended(arm, StopReason.CANCELLED).status == Status.CANCELLED
    assert not arm.holds and Oracle(planner).clearance(arm.track[::2], WALLED) > 0
    if troubles is ROUGH:  # if the last message before a late tick is lost, the next one makes a small step
        assert arm.rates(2).max() * PERIOD**2 <= STEP
    else:
        assert acceleration_share(arm, planner) <= 1.0 and (arm.rates(1) <= planner.kinematics.limits.velocity).all()


def test_each_message_has_a_stamp_spans_it_and_ends_at_rest(planner):
    arm = StreamedArm(planner, BUSY)
    arm.run(2.0, weave)
    assert len(arm.messages) > 50
    for stamp, times, rows in arm.messages:
        assert times[0] < -0.04 and times[-1] > 0 and (np.diff(times) > 0).all() and not rows[-1, 1:].any() and stamp


@pytest.mark.parametrize("fault", ["no stamp", "blending", "scaling"])
def test_the_simulated_controller_is_as_rough_on_a_wrong_stream_as_the_real_one(planner, fault):
    arm = StreamedArm(planner, Troubles(loss=0.1, transit=0.008), settings=SETTINGS._replace(path_tolerance=10.0))
    if fault == "no stamp":
        arm.mangle = lambda points: points._replace(stamp=0.0)
    elif fault == "blending":
        arm.simulated.replacement = "blend"
    else:
        arm.simulated.speed_scaling = 0.3  # of which the servo is not told
    arm.run(2.0, weave)
    assert acceleration_share(arm, planner) > 5
    assert fault != "scaling" or np.ptp(arm.track, axis=0)[0] > 0.5


def test_the_sender_slows_for_the_speed_scaling(planner):
    arm = StreamedArm(planner)
    for scaling in (1.0, 0.2, 1.0, 0.5, 0.0, 0.7):
        arm.slide(scaling)
        direction = -np.sign(arm.simulated.position[0])
        arm.run(0.8, Jog({"joint1": direction}))
        assert direction * (arm.track[-1][0] - arm.track[-21][0]) / 0.2 == pytest.approx(scaling, abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_scaling_that_jumps_among_other_troubles_makes_no_leap(planner, seed):
    arm, random = StreamedArm(planner, ROUGH._replace(loss=0.05), seed), np.random.default_rng(seed)
    for _ in range(12):
        arm.slide(random.choice([0.0, 0.2, 0.5, 1.0]))
        arm.run(random.uniform(0.1, 0.6), Jog({"joint1": -np.sign(arm.simulated.position[0])}))
    arm.stream.tick(STOP)
    ended(arm, StopReason.CANCELLED)
    # A slowed controller stalls in a cycle with no message, and makes up for that in the next.
    assert 0.4 < arm.rates(1).max() < 3.0 and np.ptp(arm.track, axis=0)[0] > 0.3


def test_after_a_long_gap_it_starts_from_where_the_arm_rests(planner):
    """The controller has run out an earlier command than the last that was sent."""
    arm = StreamedArm(planner)
    arm.run(0.5, SWING)
    arm.troubles = Troubles(loss=1.0)
    arm.run(0.02, SWING)
    arm.troubles = Troubles()
    arm.wait(0.15)
    arm.run(1.0, SWING)
    assert StreamState.WAITING in arm.codes and arm.stream.report[::2] == (ServoStatus.OK, True)
    assert acceleration_share(arm, planner) <= 1.0


def test_a_stream_that_ends_stops_the_arm_and_then_sends_nothing(planner):
    arm = StreamedArm(planner)
    arm.run(0.6, SWING)
    last = arm.track[-1][0]
    arm.run(0.7)
    assert arm.stream.report[::2] == (ServoStatus.STALE_TARGET, False) and 0.2 < arm.track[-1][0] - last < 0.45
    sent = len(arm.messages)
    arm.run(2.0)
    assert len(arm.messages) == sent
    arm.run(0.5, SWING)
    assert arm.stream.report[::2] == (ServoStatus.OK, True) and acceleration_share(arm, planner) <= 1.0


def test_a_node_that_dies_leaves_a_stop_short_of_the_wall(planner):
    for seconds in np.arange(0.3, 1.2, 0.1):
        arm = StreamedArm(planner, scene=WALLED)
        arm.run(seconds, Jog({"joint1": 2.0}))
        arm.wait(1.0)
        assert arm.rests() and acceleration_share(arm, planner) <= 1.0
        assert planner.check_state(arm.track[-1], WALLED).success and arm.track[-1][0] > LEFT[0] + 0.2


def test_a_moving_pose_at_30_hz_is_not_trailed(planner):
    def place(time):
        return np.add(first.position, [0, 0.1 * (1 - np.cos(2 * (time - began))), 0])

    arm, first, errors = StreamedArm(planner), pose_at(planner, LEFT), []
    began = arm.wall
    for _ in range(90):
        arm.stream.aim(komo.PoseGoal("tool", komo.Pose(place(arm.wall), first.orientation)), arm.now())
        arm.run(0.025)
        errors.append(np.linalg.norm(pose_at(planner, arm.track[-1]).position - place(arm.cycle_time)))
    assert max(errors[30:]) < 0.002  # the lead alone is 8 mm at this speed


def test_a_target_that_cannot_be_read_stops_the_arm_until_the_next(planner):
    arm = StreamedArm(planner)
    arm.run(0.4, SWING)
    arm.stream.refuse("unknown frame 'x'")
    arm.run(0.5)
    assert arm.stream.report == (ServoStatus.BAD_TARGET, "unknown frame 'x'", False, False)
    arm.run(0.2, SWING)
    assert arm.stream.report.moving


def test_without_joint_states_the_arm_brakes(planner):
    arm = StreamedArm(planner)
    arm.run(0.4, SWING)
    arm.reports_states = False
    arm.run(5.0, SWING)
    result = ended(arm, StopReason.STALE_STATE)
    assert "is stale" in result.message and "NOT SEEN TO STOP" in result.message
    assert arm.track[-1][0] < LEFT[0] + 0.9 and acceleration_share(arm, planner) <= 1.0


@pytest.mark.parametrize("speed", [1.0, 0.03])
def test_an_arm_that_does_not_follow_is_held_and_never_leaps_later(planner, speed):
    arm = StreamedArm(planner, Troubles(loss=0.2))
    arm.run(0.4, Jog({"joint1": speed}))
    arm.simulated.active, stuck = False, arm.simulated.position[0]
    arm.run(0.3 if speed == 1.0 else 0.8, Jog({"joint1": speed}))
    arm.run(0.0 if speed == 1.0 else 2.0)  # too little to be off the path, but it rests elsewhere
    arm.simulated.active = True
    assert "'joint1'" in ended(arm, StopReason.OFF_PATH).message and arm.stream.report.code == StreamState.FAILED
    assert arm.track[-1][0] == pytest.approx(stuck, abs=1e-6)


@pytest.mark.parametrize("jump", [0.1, -0.1, 30.0, -30.0])
def test_a_jump_of_the_clock_lets_the_last_command_run_out(planner, jump):
    arm = StreamedArm(planner)
    arm.run(0.5, SWING)
    arm.clock, sent = arm.clock + jump, len(arm.messages)
    arm.run(5.0, SWING)
    assert "the robot rests" in ended(arm, StopReason.CLOCK_JUMPED).message
    assert len(arm.messages) == sent and acceleration_share(arm, planner) <= 1.0


def test_a_paused_clock_drops_the_target_and_a_stop_does_not_wait_for_ever(planner):
    arm = StreamedArm(planner, settings=SETTINGS._replace(use_sim_time=True, servo_timeout=10.0))
    arm.run(0.5, SWING)
    arm.is_paused = True
    arm.run(1.0)
    assert arm.stream.report[:2] == (StreamState.WAITING, "the clock stands still")
    arm.is_paused = False
    arm.run(0.6)
    assert arm.stream.report[::2] == (ServoStatus.NO_TARGET, False) and arm.track[-1][0] < LEFT[0] + 0.6
    arm.run(0.3, SWING)
    arm.is_paused = True
    arm.stream.tick(STOP)
    arm.run(5.0)
    assert arm.stream.result.status == Status.EXECUTION_FAILED and "clock stands still" in arm.stream.result.message


def test_an_obstacle_too_near_to_brake_for_holds_the_arm_and_the_servo_goes_on(planner):
    arm = StreamedArm(planner)
    arm.run(0.6, Jog({"joint1": 2.0}))
    ahead = arm.track[-1] + np.eye(7)[0] * 0.3
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.03), pose_at(planner, ahead))])
    arm.stream.surroundings.news = SceneNews(scene)
    arm.run(1.0, Jog({"joint1": 2.0}))
    assert arm.holds and ServoStatus.UNPROVEN in arm.codes and planner.check_state(arm.track[-1], scene).success
    held = arm.track[-1][0]
    arm.run(0.6, Jog({"joint1": -1.0}))
    assert arm.stream.result is None and arm.track[-1][0] < held - 0.3


def test_the_servo_rests_while_the_scene_is_being_prepared(planner):
    arm = StreamedArm(planner)
    arm.run(0.3, SWING)
    arm.stream.surroundings.news = SceneNews(komo.Scene(), waiting="'scan' is being prepared")
    arm.run(0.5, SWING)
    assert arm.stream.report[:3] == (StreamState.WAITING, "'scan' is being prepared", False)


def test_a_sweep_is_accepted_only_clear_of_the_arm_and_is_then_kept_out_of(planner):
    here = komo.Obstacle("here", komo.Sphere(0.05), pose_at(planner, LEFT))
    arm = StreamedArm(planner, Troubles(state_delay=0.05))
    surroundings = arm.stream.surroundings
    surroundings.news = SceneNews(komo.Scene(), (Sweep(1, False, (here,)), Sweep(2, False, (WALL,))))
    arm.run(0.08)
    assert arm.stream.confirmed == {2}
    while 1 not in surroundings.accepted:
        arm.run(0.01, SWING)
        assert arm.wall < 2
    arm.run(0.06, SWING)
    assert arm.stream.confirmed == {2}  # the arm is not yet seen on the commands that are clear of it
    arm.run(1.5, SWING)
    assert arm.stream.confirmed == {1, 2} and "'wall'" in arm.stream.report.message

    here = komo.Obstacle("here", komo.Sphere(0.05), pose_at(planner, arm.track[-1]))
    surroundings.news = SceneNews(komo.Scene(), (Sweep(3, True, (here,)),))
    arm.run(0.8, SWING)
    assert arm.stream.report[::2] == (StreamState.WAITING, False) and not arm.stream.confirmed


def test_joints_outside_the_group_count_where_they_are_measured(planner):
    finger = next(joint.child for joint in planner.robot.joints if joint.name == "gripper")
    place = komo.Pose.from_matrix(planner.kinematics.holding({"gripper": 0.04}).transform(finger, LEFT))
    scene = komo.Scene([komo.Obstacle("grain", komo.Sphere(0.003), place)], allowed=[("grain", "hand")])
    arm = StreamedArm(planner, scene=scene)
    arm.run(0.05)
    assert arm.stream.report.code == ServoStatus.NO_TARGET
    arm.outside["gripper"] = 0.04
    arm.run(0.05)
    assert arm.stream.report.code == ServoStatus.UNPROVEN and finger in arm.stream.report.message


@pytest.mark.parametrize(
    ("controllers", "replaces", "words"),
    [
        ([Controller("arm", ("a", "b"), "topic")], False, "can_replace_trajectory is false"),
        ([Controller("arm", ("a",), "topic")], True, "no controller has b"),
        ([Controller("arm", ("a",), "topic"), Controller("hand", ("b",), "", "act", GRIPS)], True, "'hand' takes"),
        ([Controller("arm", ("a", "b"), "", "action")], True, "only an action"),
    ],
)
def test_controllers_that_take_no_stream_are_refused(controllers, replaces, words):
    with pytest.raises(Failure, match=words):
        streaming(controllers, ("a", "b"), replaces)
