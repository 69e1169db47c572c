"""Pilz's CIRC and its motion sequences. No test here needs moveit_msgs."""

from pathlib import Path

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.description.limits import CartesianLimits
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.files.problem_writer import ProblemWriter
from komo_ros.ros.moveit.records import Code, Constraints, JointConstraint, PlanQuery, Speeds, answer
from komo_ros.ros.moveit.sequences import (
    MotionItem,
    by_group,
    plan_items,
    require_planned,
    resolved_sequence,
    sequence_start,
)
from komo_ros.supervisor.request import ActiveRequest

from support import LEFT, RIGHT, dense
from support.moveit import Bench, at, joints, point, state, thing

HERE = np.array([-0.6, *LEFT[1:]])
CLOSED = joints([0.02], names=["gripper"])


@pytest.fixture
def bench(planner):
    bench = Bench(planner)
    bench.measured["joint1"] = HERE[0]
    return bench


def origin(bench):
    return bench.tool(HERE)[:3, 3]


def moved(bench, *shift, offset=(0, 0, 0)):
    T = bench.tool(HERE).copy()
    T[:3, 3] += shift + T[:3, :3] @ offset
    return at(T, offset=offset)


def arc(bench, name, *shift, **fields):
    return Constraints(positions=[point(origin(bench) + shift, **fields)], name=name)


def shifts(bench, trajectory):
    return bench.planner.kinematics.frame("tool", dense(trajectory)).position - origin(bench)


def item(planner_id, goal, radius=0.0, group="arm", **fields):
    return MotionItem(PlanQuery(group, [goal], planner_id=planner_id, **fields), radius)


def resolved(bench, items):
    start = sequence_start(bench.context, items)
    return resolved_sequence(bench.context, items, lambda planner: bench.here(start, group=planner.group))[1]


def planned(bench, *items):
    require_planned(result := plan_items(resolved(bench, items), ActiveRequest()))
    return result


def refusal(work):
    try:
        code, result = answer(work())
    except komo.KomoError as error:
        code, result = answer(error)
    return code, result.message


@pytest.mark.parametrize(("name", "shift", "farthest"), [("center", (0, 0.1, 0), 0.0), ("interim", (0, 0.2, 0), 0.2)])
@pytest.mark.parametrize("offset", [(0, 0, 0), (0, 0, 0.05)])
def test_circ_runs_about_its_center_or_through_its_interim_point(bench, name, shift, farthest, offset):
    path = arc(bench, name, *(shift + bench.tool(HERE)[:3, :3] @ offset))
    result = bench.plan(moved(bench, -0.1, 0.1, 0, offset=offset), path=path, planner_id="CIRC")
    way = shifts(bench, result.trajectory)
    assert np.linalg.norm(way - (0, 0.1, 0), axis=1) == pytest.approx(0.1, abs=5e-4)
    assert way[-1] == pytest.approx((-0.1, 0.1, 0), abs=1e-4)
    assert way[:, 1].max() == pytest.approx(max(farthest, 0.1), abs=1e-3)


def test_circ_takes_a_joint_goal_a_frame_and_radii_that_differ_by_up_to_a_centimetre(bench):
    goal, center = HERE + 0.6 * np.eye(7)[0], bench.tool(HERE)[2, 3] * np.eye(3)[2] + (0, 0.01, 0)
    bench.apply(thing("hub", (0, 0, -1)))
    path = Constraints(positions=[point(center + np.array([0, 0, 1]), frame="hub")], name="center")
    way = shifts(bench, bench.plan(joints(goal), path=path, planner_id="CIRC").trajectory) + origin(bench)
    radii = np.linalg.norm(way - center, axis=1)
    assert 0.002 < np.ptp(radii) < 0.01 and way[-1] == pytest.approx(bench.tool(goal)[:3, 3], abs=1e-4)


def test_circ_is_refused_with_pilzs_codes(bench):
    goal, good = moved(bench, -0.1, 0.1, 0), arc(bench, "center", 0, 0.1, 0)
    for wanted, path, code, words in [
        (goal, good._replace(name="middle"), Code.INVALID_MOTION_PLAN, "'center' or 'interim'"),
        (goal, good._replace(positions=good.positions * 2), Code.INVALID_MOTION_PLAN, "exactly one"),
        (goal, arc(bench, "center", 0, 0.12, 0), Code.INVALID_MOTION_PLAN, "radii may differ by 0.01"),
        (goal, arc(bench, "center", -0.05, 0.05, 0), Code.INVALID_MOTION_PLAN, "half circle"),
        (goal, arc(bench, "interim", -0.05, 0.05, 0), Code.INVALID_MOTION_PLAN, "in line"),
        (joints(RIGHT[:2], names=["joint1", "joint2"]), good, Code.INVALID_GOAL_CONSTRAINTS, "all of the group's"),
        (joints(RIGHT), arc(bench, "interim", 0, 0.1, 0, link="toe"), Code.INVALID_LINK_NAME, "'toe'"),
        (moved(bench, 2, 0, 0), arc(bench, "interim", 1, -0.3, 0), Code.NO_IK_SOLUTION, "reach"),
    ]:
        found, message = refusal(lambda wanted=wanted, path=path: bench.plan(wanted, path=path, planner_id="CIRC"))
        assert found == code and words in message, message


def test_ptp_lin_and_circ_leave_their_paths_only_within_the_radii_and_do_not_stop(bench):
    bench.context.cartesian_limits = CartesianLimits(1.0, 2.0, 1.5)
    items = [
        item("PTP", joints(HERE), 0.05, start=state(LEFT)),
        item("LIN", moved(bench, 0, 0, 0.2), 0.04, speeds=Speeds(0.1, 0.5)),
        item("CIRC", moved(bench, -0.1, 0.1, 0.2), 0.03, path=arc(bench, "center", 0, 0.1, 0.2)),
        item("PTP", moved(bench, -0.1, 0.3, 0), speeds=Speeds(link="tool", speed=0.3)),
    ]
    result = planned(bench, *items)
    ptp, lin, circ, last = (segment.trajectory for segment in result.segments)
    goals = [((0, 0, 0), 0.05), ((0, 0, 0.2), 0.04), ((-0.1, 0.1, 0.2), 0.03)]

    def outside(motion):
        way = shifts(bench, motion)
        is_out = np.all([np.linalg.norm(way - center, axis=1) > radius for center, radius in goals], axis=0)
        return way[is_out], dense(motion)[is_out]

    def top_speed(motion):
        way = shifts(bench, motion)
        return np.linalg.norm(np.diff(way, axis=0), axis=1).max() * (len(way) - 1) / motion.duration

    assert np.abs(outside(ptp)[1][:, 1:] - LEFT[1:]).max() < 1e-3
    assert np.linalg.norm(outside(lin)[0][:, :2], axis=1).max() < 5e-4 < np.linalg.norm(shifts(bench, lin)[0, :2])
    assert np.linalg.norm(outside(circ)[0] - (0, 0.1, 0.2), axis=1) == pytest.approx(0.1, abs=5e-4)
    assert np.linalg.svd(outside(last)[1] - last.positions[-1])[1][1] < 0.01
    assert 0.095 < top_speed(lin) <= 0.1 < top_speed(ptp) and 0.25 < top_speed(last) <= 0.3
    (whole,) = by_group(result)
    assert np.abs(whole.velocities[3:-3]).max(axis=1).min() > 0.01 and bench.planner.validate(whole).success


def test_there_is_one_trajectory_for_each_run_of_a_group(bench):
    items = [
        item("LIN", moved(bench, 0, 0, 0.1, offset=(0, 0, 0.02))),
        item("", moved(bench, 0, 0.2, 0.1, offset=(0, 0.03, 0)), 0.05),
        item("PTP", CLOSED, group="gripper"),
        item("PTP", joints([0.3], names=["joint7"]), group=""),
    ]
    result = planned(bench, *items)
    arm, gripper, wrist = by_group(result)
    assert "step 1: the robot stops at this goal" in answer(result).result.message and gripper.positions[-1] == 0.02
    assert answer(result, ["the map is full"]).result.message.endswith("another group; the map is full")
    assert shifts(bench, arm)[-1] == pytest.approx((0, 0.2, 0.1), abs=1e-3)
    assert not arm.velocities[len(result.segments[0].trajectory.times) - 1].any()
    assert wrist.positions[-1].tolist() == [*arm.positions[-1, :6], 0.3]


def test_a_radius_of_an_end_effector_is_zero(planner):
    srdf = Path(DEMO_ROBOT["srdf"]).read_text()
    bench = Bench(planner, srdf.replace("</robot>", '<end_effector name="hand" group="gripper"/></robot>'))
    items = item("PTP", CLOSED, 0.1, "gripper"), item("PTP", joints([0.0], names=["gripper"]), group="gripper")
    assert "the group is an end effector" in answer(planned(bench, *items)).result.message


def test_a_later_items_path_constraint_binds_only_its_own_motion(bench):
    narrow = Constraints([JointConstraint("joint1", 0.5, 0.6, 0.6)])
    first, second = (
        item("PTP", joints([0.0], names=["joint1"])),
        item("PTP", joints([1.0], names=["joint1"]), path=narrow),
    )
    assert planned(bench, first, second).success
    assert refusal(lambda: planned(bench, second))[0] == Code.START_STATE_VIOLATES_PATH_CONSTRAINTS
    assert refusal(lambda: planned(bench, item("PTP", joints([-0.3], names=["joint1"])), second))[0] != Code.SUCCESS


def test_a_sequence_is_refused_with_pilzs_codes(bench):
    up, aside, back = (moved(bench, *shift) for shift in ((0, 0, 0.1), (0, 0.1, 0.1), (0, 0.1, 0)))
    bench.apply(thing("post", bench.tool([0, *HERE[1:]])[:3, 3]))
    wrong, last = Code.INVALID_MOTION_PLAN, item("LIN", back)
    for items, code, words in [
        ([item("LIN", up, -0.1), last], wrong, "step 0: blend_radius"),
        ([item("LIN", up, np.nan), last], wrong, "step 0: blend_radius"),
        ([item("LIN", up, 0.01)], wrong, "last item's"),
        ([item("LIN", up, 0.06), item("LIN", aside, 0.05), last], wrong, "steps 0 and 1 overlap"),
        ([item("LIN", up), item("LIN", aside, 0.11), last], wrong, "steps 0 and 1 overlap"),
        ([item("LIN", up), item("LIN", aside, start=state(HERE))], Code.INVALID_ROBOT_STATE, "step 1 has a start"),
        ([item("LIN", up, 0.15), last], Code.FAILURE, "never leaves"),
        ([item("LIN", up), item("LIN", up, group="leg")], Code.INVALID_GROUP_NAME, "'leg'"),
        ([item("LIN", up), item("CIRC", aside)], wrong, "step 1: CIRC needs"),
        ([last, item("LIN", joints([0.0], names=["joint1"]))], Code.INVALID_GOAL_CONSTRAINTS, "all of the group's"),
        ([last, MotionItem(PlanQuery("arm", [up, aside]))], Code.INVALID_GOAL_CONSTRAINTS, "one goal"),
        ([item("PTP", joints(LEFT)), item("PTP", joints(RIGHT))], Code.FAILURE, "on the line of PTP"),
        ([last] * 101, Code.FAILURE, "100"),
    ]:
        found, message = refusal(lambda items=items: planned(bench, *items))
        assert found == code and words in message, message


def test_a_saved_sequence_says_what_a_file_cannot(bench):
    request = resolved(bench, [item("PTP", joints(LEFT), 0.05), item("LIN", moved(bench, 0, 0, 0.1))]).request
    writer = ProblemWriter(request, "base", None)
    assert writer.entry["sequence"][0]["blend_radius"] == 0.05 and any("PTP" in text for text in writer.left_out)
