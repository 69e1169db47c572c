"""Goals that are given relative to a frame that planned joints can move."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Obstacle, Pose, PoseGoal, Request, Scene, Sphere, Status, Task, maps
from komo_ros.planning.cartesian import plan
from komo_ros.planning.cartesian.problem import JointPath
from komo_ros.planning.cartesian.redundancy import densified

from support import pose_at, urdf
from support.tool_paths import shifted, six_axes

PART = Scene([Obstacle("part", Sphere(0.05), Pose((0.3, 0, 0)), link="plate")])
START = {"rail": 0.0, "x": 0.2, "y": -0.2, "z": 0.105, "turn": 0.05}


def cell_on(rail):
    """A carriage on a rail along x carries both a gantry and a turntable."""
    links = ["carriage", "bridge", "column", "tool"]
    text = urdf.robot(
        *map(urdf.link, ["base", "plate", *links[:-1]]),
        urdf.link("tool", urdf.collision(urdf.BALL)),
        urdf.joint("rail", "base", "carriage", rail, axis=(1, 0, 0), span=(-2, 2)),
        *(urdf.joint("xyz"[i], *links[i : i + 2], "prismatic", axis=np.eye(3)[i], span=(-1, 1)) for i in range(3)),
        urdf.joint("turn", "carriage", "plate"),
    )
    return komo.Planner(komo.load_robot(text), parameters={"deadline": 120})


@pytest.fixture(scope="module")
def cell():
    return cell_on("prismatic")


@pytest.fixture(scope="module")
def fixed_cell():
    return cell_on("fixed")


def on_plate(*position, **more):
    return PoseGoal("tool", Pose(position), **{"relative_to": "plate", "align_axes": 0, **more})


def travel(result, joint):
    assert result.success, result.message
    return np.ptp(result.trajectory.positions[:, result.trajectory.joint_names.index(joint)])


def said(result, words):
    return [text for text in result.warnings if words in text]


def test_the_frame_stays_still_under_a_cartesian_path(cell):
    """The path ends within the collision margin of the part, which the turntable could carry away."""
    result = cell.plan(Request(START, on_plate(0.3, -0.03, 0.1, cartesian=True), scene=PART))
    assert travel(result, "turn") == travel(result, "rail") == 0
    assert "'turn'" in said(result, "stay still")[0] and not said(result, "moves that frame")


def test_the_validator_refuses_a_path_under_which_the_frame_turns(fixed_cell, monkeypatch):
    def turning(context, course, postures):
        places, states = densified(context, course, postures)
        states[:, -1] += 0.1 * np.sin(np.pi * places / places[-1])
        return JointPath(places, states)

    monkeypatch.setattr(plan, "densified", turning)
    monkeypatch.setattr(plan, "with_locked", lambda context, _: context)
    monkeypatch.setattr(plan, "CARTESIAN", plan.CARTESIAN._replace(search_breadths=1))
    result = fixed_cell.plan(Request(START, on_plate(0.2, -0.2, 0.2, cartesian=True)))
    assert not result.success and "task 'relative_to' is missed" in result.message


def test_a_locked_joint_is_not_blamed_for_a_singularity():
    turntable = urdf.link("plate") + urdf.joint("turn", "l0", "plate")
    planner = komo.Planner(komo.load_robot(six_axes().replace("</robot>", f"{turntable}</robot>")))
    start = dict.fromkeys(planner.joint_names, 0.0) | {"j2": 0.3, "j3": 1.3}
    there = shifted(pose_at(planner, list(start.values())), (0, 0.1, 0))
    goal = PoseGoal("tool", there, relative_to="plate", cartesian=True)
    assert "singularity" in planner.plan(Request(start, goal, parameters={"deadline": 120})).message


@pytest.mark.parametrize("form", ["goal", "sequence", "inverse kinematics"])
def test_a_part_is_not_turned_away_to_free_a_goal_on_it(form, fixed_cell):
    goal = on_plate(0.3, 0.02, 0.09)
    request = Request(START, scene=PART, **({"sequence": [goal]} if form == "sequence" else {"goal": goal}))
    result = (fixed_cell.inverse_kinematics if form == "inverse kinematics" else fixed_cell.plan)(request)
    assert result.status == Status.GOAL_IN_COLLISION and "part" in result.contact


def test_an_end_that_the_optimizer_moves_leaves_the_frame_where_it_was(cell):
    goal = on_plate(0.33, 0.11, 0)
    result = cell.plan(Request(START, goal, scene=PART, parameters={"position_precision": 1e7}))
    assert result.trajectory.positions[-1, cell.joint_names.index("turn")] == pytest.approx(START["turn"], abs=2e-4)


@pytest.mark.parametrize("cartesian", [False, True])
def test_a_joint_that_carries_both_frames_moves_if_it_must_and_that_is_said(cartesian, cell):
    result = cell.plan(Request(START, on_plate(1.5, 0, 0.2, cartesian=cartesian, relative_to="carriage")))
    (warning,) = said(result, "moves that frame")
    assert travel(result, "rail") > 0.49 and f"{travel(result, 'rail'):.2g} m" in warning and "'carriage'" in warning


def test_inverse_kinematics_says_so_too(cell):
    assert said(cell.inverse_kinematics(Request(START, on_plate(1.5, 0, 0.2))), "moves that frame")


def test_a_task_may_move_the_frame_and_that_is_said(cell):
    turns = Task(maps.JointState(joints=["turn"]), mode="equality", window=(1, 1), target=0.55)
    result = cell.plan(Request(START, on_plate(0, 0, 0.2), tasks=[turns]))
    assert travel(result, "turn") > 0.49 and "0.5 rad" in said(result, "moves that frame")[0]


@pytest.mark.parametrize("cartesian", [False, True])
def test_a_move_relative_to_the_tool_itself_is_no_cause_for_a_warning(cartesian, cell):
    result = cell.plan(Request(START, on_plate(0, 0, 0.2, cartesian=cartesian, relative_to="tool")))
    assert travel(result, "z") == pytest.approx(0.2, abs=1e-3) and not said(result, "relative")


def test_a_sequence_names_the_step_of_each_warning(cell):
    steps = [on_plate(0.2, -0.2, 0.2, cartesian=True, tool_speed=2.0), on_plate(1.5, 0, 0.2)]
    result = cell.plan(Request(START, sequence=steps))
    assert said(result, "step 0: the path is relative") and said(result, "step 0: tool_speed")
    assert [text[:6] for text in said(result, "moves that frame")] == ["step 1"]
