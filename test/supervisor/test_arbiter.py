"""Several groups at once, with no ROS. Leaving a `Cell` has Pinocchio and Coal look for a contact in all its states."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Status
from komo_ros.common import sizes
from komo_ros.execution.events import StopRobot
from komo_ros.execution.stop import StopReason
from komo_ros.files.problem_writer import ProblemWriter
from komo_ros.supervisor import leases
from komo_ros.supervisor.request import ActiveRequest
from komo_ros.supervisor.swept_volume import with_sweeps

from support import ROOT
from support.arms import Cell, place, until

LEFT, RIGHT = "the goal of 'left_arm'", "the goal of 'right_arm'"
CLOSED = {"left_gripper": 0.04}


def pose_of(cell, joints, frame="left_tool"):
    planner = cell.planners.named("left_arm" if "left" in frame else "right_arm")
    state = cell.state | joints
    kinematics = planner.kinematics.holding({"lift": state["lift"]})
    return komo.Pose.from_matrix(kinematics.transform(frame, [state[name] for name in planner.joint_names]))


def paused_in_the_middle(cell):
    """Send the left arm across, and pause it on the way where the right one wants to go."""
    cell.pause_when("left_arm", lambda state: state["left_joint1"] < -0.9)
    goal = cell.go("left", "across")
    until(lambda: cell.is_paused("left_arm"))
    return goal


def test_only_a_shared_joint_or_controller_is_busy_and_each_goal_has_its_own_cancel():
    with Cell() as cell:
        cell.drives["left_arm"].pace = cell.drives["right_arm"].pace = 0.02
        left, right = cell.go("left", "back"), cell.go("right", "back")
        cell.go("left", "home").result(Status.BUSY, "another goal is executing, and has 'left_joint1'")
        cell.send("both", place("right", "out")).result(Status.BUSY)
        until(lambda: cell.moved_at_once("left_arm", "right_arm"))
        assert {*cell.arbiter.idle_groups()} == {"left_gripper", "right_gripper", "lift"}
        assert cell.arbiter.promised() == pytest.approx(place("left", "back") | place("right", "back"))
        left.active.cancel("enough")
        left.result(Status.CANCELLED)
        cell.drives["right_arm"].pace = 1.0
        right.result()
        assert cell.is_at(place("right", "back")) and not right.waited_for
    with Cell(groups=["both"]) as cell:
        cell.drives["both"].pace = 0.02
        left = cell.go("left", "back")
        cell.go("right", "back").result(Status.BUSY, "the same controller")
        cell.arbiter.stop("stop")
        left.result(Status.CANCELLED, "stop")


def test_a_goal_waits_for_an_arm_that_only_passes_and_begins_before_that_has_arrived():
    with Cell() as cell:
        left, right = paused_in_the_middle(cell), cell.go("right", "middle")
        right.waits(LEFT)
        assert cell.is_at(place("right", "home"))
        cell.pause_when("left_arm", lambda state: state["left_joint1"] < -2.15)
        cell.drives["left_arm"].pace = 1.0
        right.result()
        assert right.plans == 1 and not left.answer.done()
        cell.drives["left_arm"].pace = 1.0
        left.result()


def test_a_waiting_goal_can_be_cancelled():
    with Cell() as cell:
        paused_in_the_middle(cell)
        (right := cell.go("right", "middle")).waits(LEFT)
        right.active.cancel("enough")
        right.result(Status.CANCELLED)
        cell.go("right", "out").result()


def test_a_goal_is_planned_again_if_the_other_arm_ends_elsewhere_and_refused_if_that_rests_in_it():
    with Cell() as cell:
        left, right = paused_in_the_middle(cell), cell.go("right", "across")
        right.waits(LEFT)
        left.active.cancel("enough")
        left.result(Status.CANCELLED)
        right.result(None)
        assert right.plans > 1
    with Cell(place("left", "middle")) as cell:
        cell.go("right", "middle").result(Status.GOAL_IN_COLLISION, "left_")
        assert cell.is_at(place("right", "home"))


def test_a_goal_that_the_other_arm_is_going_to_waits_for_its_next_goal(monkeypatch):
    monkeypatch.setattr(leases, "TUNING", leases.TUNING._replace(rest_time=60.0))  # however slow this client is
    with Cell() as cell:
        cell.drives["left_arm"].pace = 0.0
        left, right = cell.go("left", "middle"), cell.go("right", "middle")
        right.waits(LEFT)
        cell.drives["left_arm"].pace = 1.0
        left.result()
        cell.go("left", "out").result()
        back = cell.go("left", "middle")  # it came later, so it is the one to wait
        right.result()
        back.waits(RIGHT)
        cell.go("right", "out").result()
        back.result()


def test_two_arms_that_each_want_the_others_place_do_not_wait_for_ever():
    with Cell(place("left", "middle") | place("right", "across")) as cell:
        for goal in [cell.go("left", "across"), cell.go("right", "middle")]:
            goal.result(Status.GOAL_IN_COLLISION)


def test_a_later_goal_keeps_out_of_the_way_of_a_sequence_that_came_first():
    with Cell() as cell:
        steps = [komo.Move(komo.JointGoal(place("left", name))) for name in ("out", "middle", "home")]
        cell.drives["left_arm"].pace = 0.0
        left, right = cell.send("left_arm", sequence=steps), cell.go("right", "middle")
        right.waits(LEFT)
        cell.drives["left_arm"].pace = 1.0
        left.result(), right.result()


def test_a_gripper_opens_while_its_arm_moves_and_a_lift_carries_both_arms():
    with Cell(CLOSED) as cell:
        for drive in cell.drives.values():
            drive.pace = 0.0
        goals = [cell.send("lift", {"lift": 0.2}), cell.go("left", "back"), cell.go("right", "out")]
        goals.append(cell.send("left_gripper", {"left_gripper": 0.0}))
        until(lambda: len(cell.runs) == 4)
        with cell.lock:
            for drive in cell.drives.values():
                drive.pace = 1.0
        assert all(goal.result() for goal in goals) and cell.moved_at_once(
            "lift", "left_arm", "right_arm", "left_gripper"
        )


def test_a_pose_is_planned_for_where_the_lift_ends_and_a_straight_line_waits_for_it():
    with Cell() as cell:
        cell.pause_when("lift", lambda state: state["lift"] > 0.05)
        lift, target = cell.send("lift", {"lift": 0.2}), pose_of(cell, place("left", "home", 0.3) | {"lift": 0.1})
        arm = cell.send("left_arm", komo.PoseGoal("left_tool", target, cartesian=True))
        arm.waits("'lift'")
        until(lambda: cell.is_paused("lift"))
        lift.active.cancel("enough")
        arm.result()
        assert arm.plans == 2 and pose_of(cell, {}).position == pytest.approx(target.position, abs=2e-3)


@pytest.mark.parametrize("has_part", [False, True])
def test_a_concurrent_step_runs_beside_the_one_before_unless_some_pace_would_collide(has_part):
    with Cell(place("left", "back") | CLOSED) as cell:
        part = komo.Obstacle("part", komo.Box((0.03, 0.03, 0.03)), pose_of(cell, goal := place("left", "home")))
        cell.scene = komo.Scene([part] * has_part)  # which the closed fingers would hit
        cell.pause_when("left_gripper", lambda state: state["left_gripper"] < 0.038)
        opening = komo.Move(komo.JointGoal({"left_gripper": 0.0}), "left_gripper")
        steps = [
            opening,
            komo.Move(komo.JointGoal(goal), concurrent=True),
            komo.Move(komo.JointGoal({"lift": 0.01}), "lift"),
        ]
        sequence = cell.send("left_arm", sequence=steps)
        paused = until(lambda: cell.is_paused("left_gripper") and cell.time)
        until(lambda: cell.time > paused + 2 and (has_part or cell.is_at(goal)))
        assert cell.is_at(place("left", "back")) == has_part and cell.state["lift"] == 0
        cell.drives["left_gripper"].pace = 1.0
        sequence.result()
        assert not cell.moved_at_once("lift", "left_arm") and not cell.moved_at_once("lift", "left_gripper")


def test_a_failure_of_one_concurrent_step_stops_both():
    with Cell() as cell:
        steps = [
            komo.Move(komo.JointGoal(place(side, "back")), f"{side}_arm", concurrent=side == "right")
            for side in ("left", "right")
        ]
        cell.drives["left_arm"].pace = cell.drives["right_arm"].pace = 0.05
        sequence = cell.send("left_arm", sequence=steps)
        until(lambda: cell.moved_at_once("left_arm", "right_arm"))
        cell.scene = komo.Scene(
            [komo.Obstacle("ball", komo.Sphere(0.05), pose_of(cell, place("right", "back"), "right_tool"))]
        )
        assert sequence.result(Status.EXECUTION_FAILED, "step 1 (move the group 'right_arm'): the rest of").step == 0
        assert not cell.is_at(place("left", "back"))


def test_the_rest_of_a_sequence_is_planned_again_around_an_arm_that_has_stopped_in_its_way():
    with Cell() as cell:
        left = paused_in_the_middle(cell)
        steps = [komo.Move(komo.JointGoal(place("right", name, turn))) for name, turn in (("out", 0), ("across", -0.6))]
        right = cell.send("right_arm", sequence=steps)
        right.waits(LEFT)
        assert cell.is_at(place("right", "out"))
        left.active.cancel("enough")
        segments = right.result().segments
        assert len(segments) == 2 and right.plans == 1 and cell.is_at(place("right", "across", -0.6))


def test_what_an_arm_holds_counts_also_if_it_is_attached_on_the_way():
    pole = komo.Obstacle(
        "pole", komo.Box((0.03, 1.7, 0.03)), link="left_tool", touch_links=["left_left_finger", "left_right_finger"]
    )
    with Cell(place("left", "out") | place("right", "out")) as cell:
        cell.drives["left_arm"].pace = cell.drives["right_arm"].pace = 0.0
        sent = [cell.go(side, "home") for side in ("left", "right")]
        until(lambda: len(cell.runs) == 2)
        cell.scene = komo.Scene([pole])  # which reaches the other hand only where both arms end
        stopped = until(lambda: [goal for goal in sent if goal.answer.done()])[0]
        assert "'pole'" in stopped.result(Status.EXECUTION_FAILED, "moves too").message


def test_two_sequences_keep_each_others_changes_and_never_take_the_same_object():
    def taking(side, name):
        return [komo.Move(komo.JointGoal(place(side, "out"))), komo.Attach(name, f"{side}_hand")]

    parts = [komo.Obstacle(name, komo.Sphere(0.01), komo.Pose((x, 0, 2))) for x, name in enumerate("abc")]
    with Cell(scene=komo.Scene(parts)) as cell:
        for goal in [
            cell.send(f"{side}_arm", sequence=taking(side, name)) for side, name in (("left", "a"), ("right", "b"))
        ]:
            goal.result()
        cell.drives["right_arm"].pace = 0.0
        late = cell.send(
            "right_arm", sequence=[komo.Move(komo.JointGoal(place("right", "back"))), *taking("right", "c")]
        )
        until(lambda: any(not run.done.is_set() for run in cell.runs))
        cell.send("left_arm", sequence=taking("left", "c")).result()
        cell.drives["right_arm"].pace = 1.0
        assert late.result(Status.EXECUTION_FAILED, f"{LEFT} has attached or detached 'c'").step == 1
        assert [each.link for each in cell.scene.obstacles] == ["left_hand", "right_hand", "left_hand"]


def test_an_arm_that_strays_into_the_way_stops_the_other():
    with Cell(place("right", "out")) as cell:
        cell.tolerances = cell.tolerances._replace(path_tolerance=10.0)  # so that its own goal goes on
        cell.drives["left_arm"].pace = cell.drives["right_arm"].pace = 0.0
        left, right = cell.go("left", "out"), cell.go("right", "middle")
        until(lambda: len(cell.runs) == 2)
        with cell.lock:
            cell.drives["left_arm"].simulated.position = np.array([*place("left", "middle").values()])
            cell.drives["left_arm"].simulated.hold()
        right.result(Status.EXECUTION_FAILED, "left_")
        assert right.moved.reason is StopReason.PATH_BLOCKED and not left.answer.done()


def test_no_motion_begins_while_one_that_has_failed_goes_on():
    with Cell() as cell:
        drive = cell.drives["left_arm"]
        drive.pace = 0.002
        left = cell.go("left", "across")
        (run,) = until(lambda: cell.runs)
        drive.send = drive.hold = lambda *_: None  # the controller hears nothing any more
        run.tell(StopRobot(StopReason.CANCELLED, "enough"))
        drive.pace = 0.01
        left.result(Status.EXECUTION_FAILED, "NOT SEEN TO STOP")
        cell.go("right", "out").result(Status.EXECUTION_FAILED, f"{LEFT} has failed, and may still move")
        drive.simulated.hold()
        cell.go("right", "out").result()


def test_an_arm_and_its_lift_stop_if_a_load_appears_that_both_accelerate():
    with Cell() as cell:
        cell.drives["left_arm"].pace = cell.drives["lift"].pace = 0.0
        goals = [cell.send("lift", {"lift": 0.2}), cell.go("left", "out", parameters={"acceleration_scaling": 0.2})]
        until(lambda: len(cell.runs) == 2)
        part = komo.Obstacle("part", komo.Sphere(0.005), link="left_tool", mass=0.01)
        cell.scene = komo.Scene([part])
        stopped = until(lambda: [goal for goal in goals if goal.answer.done()])[0]
        stopped.result(Status.EXECUTION_FAILED, "the effort limits now bind")


def test_a_new_plan_in_mid_motion_is_reserved_and_keeps_out_of_the_other_arms_way():
    with Cell(place("right", "back") | place("left", "back")) as cell:
        cell.drives["left_arm"].pace = 0.0
        left, right = (
            cell.go("left", "out"),
            cell.go("right", "home", replans=True, parameters={"velocity_scaling": 0.1}),
        )
        ball = komo.Obstacle("ball", komo.Sphere(0.04), pose_of(cell, place("right", "home", 0.5), "right_tool"))
        reserved = cell.admission.leases.reservations
        until(lambda: cell.state["right_joint1"] > -1.95)
        with cell.lock:  # the clock stands, so that the plan is in time on any machine
            cell.scene = komo.Scene([ball])
            cell.holds_clock = lambda: len(reserved()) < 3 and not right.answer.done()
        right.result(words="replanned on the way")
        assert len(reserved()) == 1 and not left.answer.done()


def test_a_path_that_is_blocked_before_it_begins_is_never_sent():
    with Cell() as cell:
        ball = komo.Obstacle("ball", komo.Sphere(0.05), pose_of(cell, place("left", "out")))
        cell.current_and_pending = lambda: (cell.scene, komo.Scene([ball]))
        (goal := cell.go("left", "back")).result(Status.EXECUTION_FAILED, "'ball'")
        assert goal.moved.reason is cell.monitor.motion.result.reason is StopReason.PATH_BLOCKED
        assert cell.is_at(place("left", "home"))


def test_a_command_that_would_hold_up_the_control_process_is_refused(monkeypatch):
    monkeypatch.setattr(sizes, "COMMAND_POINTS", 3)
    with Cell() as cell:
        cell.go("left", "back").result(Status.INVALID_REQUEST, "too many points in one command")
        assert cell.is_at(place("left", "home"))


def test_a_motion_begins_only_once_the_servo_has_accepted_its_sweep():
    with Cell() as cell, cell.arbiter.servoing(ActiveRequest(), "left_arm") as servo:
        cell.go("left", "out").result(Status.BUSY, "the servo on 'left_arm'")
        (lift := cell.send("lift", {"lift": 0.1})).waits("the servo")
        assert not servo.sweeps()
        lift.active.cancel("enough")
        lift.result(Status.CANCELLED)
        for group, joints in (("right_arm", place("right", "middle")), ("left_gripper", CLOSED)):
            (goal := cell.send(group, joints)).waits("the servo")
            (sweep,) = until(servo.sweeps)
            planner, scene = cell.planners.named("left_arm"), with_sweeps(cell.scene, [sweep])
            assert not sweep.is_running and not cell.runs and planner.check_state(cell.state, scene).success
            if group == "right_arm":
                assert "the way of right_" in planner.check_state(cell.state | place("left", "middle"), scene).message
            else:
                assert {each.link for each in sweep.obstacles} == {"left_hand"}
            servo.confirm([sweep.number])
            goal.result()
            assert not servo.sweeps()
            until(lambda: not cell.runs)  # the cell forgets a run just after its result


def test_a_concurrent_step_needs_a_goal_for_other_joints_before_it():
    planner, home = Cell().planners.default, place("left", "home") | place("right", "home")
    arm = komo.Move(komo.JointGoal(place("left", "out")))
    beside = replace(arm, concurrent=True)
    for steps, words in (
        ([beside], "first step"),
        ([arm, beside], "moves 'left_joint1' too"),
        ([komo.Wait(1), beside], "no goal"),
    ):
        result = planner.plan(komo.Request(home, sequence=steps))
        assert (result.status, result.step) == (Status.INVALID_REQUEST, len(steps) - 1) and words in result.message
    with pytest.raises(komo.InvalidInput, match="must stop"):
        replace(beside, stop=False)


def test_the_stored_sample_of_a_concurrent_step_is_planned_and_written_again():
    problems = komo.load_problems(ROOT / "test/formats/1-concurrent/problems.yaml")
    request = problems.request(0)
    result = komo.Planner(problems.robot, problems.group, problems.parameters).plan(request)
    assert request.sequence[1].concurrent and [each.trajectory.joint_names for each in result.segments] == [
        ("x",),
        ("y",),
    ]
    assert ProblemWriter(request, "base", None).entry["sequence"][1]["concurrent"] is True
