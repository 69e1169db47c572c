"""What the browser decides, with no browser: the list, the place of a failure, the camera, and the dragged goal."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.view.camera import FIELD_OF_VIEW, CameraFit
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.items import AMBER, GREEN, GREY, RED, Label, Polyline, Solid, obstacle_solids
from komo_ros.view.problems import ListedProblem, ProblemList
from komo_ros.view.revalidate import RevalidatedResult
from komo_ros.view.visit import Visit

from support import LEFT, RIGHT, pose_at

SOLVED, FAILED = (komo.Result(status=status, message="") for status in (komo.Status.SUCCESS, komo.Status.NO_SOLUTION))


def visiting(planner, request):
    return Visit(ListedProblem("it", planner, request, planner.plan(request)))


def settled(visit):
    for _ in range(2):  # a slow machine may need the second attempt
        visit.marker.work()
    return visit.frame(1.0)


def places(items, group):
    return {item.name: item.pose[:3, 3] for item in items if isinstance(item, Solid) and item.group == group}


def test_a_full_list_keeps_the_failures_in_the_file_s_order_and_counts_all():
    problems = ProblemList(4)
    for place in (*range(1, 5000), 0):
        problems.add(ListedProblem(str(place), None, komo.Request([]), SOLVED if place % 2500 else FAILED), place)
    problems.count(success=True)
    assert list(problems.by_label()) == ["✗ 0 (no solution)", "✓ 1", "✓ 2", "✗ 2500 (no solution)"]
    assert problems.summary == "4999 of 5001 solved" and "4997" in problems.left_out


def test_labels_differ_and_mark_warnings_and_what_was_not_read():
    problems, request = ProblemList(9), komo.Request([])
    for each, result in (
        (request, SOLVED),
        (request, SOLVED),
        (request, replace(SOLVED, warnings=("odd",))),
        (None, FAILED),
    ):
        problems.add(ListedProblem("a", None, each, result))
    colors = {label: problem.verdict[1] for label, problem in problems.by_label().items()}
    assert colors == {"✓ a": GREEN, "✓ a 2": GREEN, "✓ a (warning)": AMBER, "✗ a (not read)": RED}


def test_a_failed_sequence_is_drawn_at_its_contact_and_the_steps_before_it_are_played(planner):
    request = komo.load_problems(komo.PICK_FILE).request(0)
    steps = list(request.sequence)
    steps[3] = replace(steps[3], pose=komo.Pose((0.7, 0.22, 0.42)))
    visit = visiting(planner, request := replace(request, sequence=steps))
    result = visit.problem.result
    assert result.step == 3 and len(result.earlier_states) == 2 and not result.segments and result.trajectory is None
    in_rviz = RevalidatedResult(DisplayedResult(planner, request, result)).within(request.scene)
    assert in_rviz.touching == ("lower_board",)
    visit.prepare()
    for items in (in_rviz.items, visit.frame(1.0).still):
        assert places(items, "contact")["can"] == pytest.approx((0.7, 0.22, 0.42), abs=0.01)
        assert places(items, "contact_place")["can and lower_board"] == pytest.approx((0.7, 0.22, 0.4), abs=0.04)
    grasp, _ = visit.timeline.displayed.segments
    wanted = pose_at(planner, list(result.earlier_states[0].values())).matrix
    assert pose_at(planner, grasp.trajectory.positions[-1]).matrix == pytest.approx(wanted, abs=0.02)
    visit.timeline.seek(1e9)
    frame = visit.frame(1.0)
    assert "can" in places(frame.moving, "preview") and "can" not in places(frame.still, "obstacles")
    assert visit.timeline.marks()[-1][1] == "▲✗" and "step 3 fails" in visit.timeline.words()[2]


def test_the_steps_before_a_failure_end_at_rest(planner):
    steps = [komo.Move(komo.JointGoal(RIGHT), stop=False), komo.JointGoal({"joint4": 3.0})]
    (visit := visiting(planner, komo.Request(LEFT, sequence=steps))).prepare()
    ring = places(visit.frame(1.0).still, "limit_place")["joint4"]
    assert ring == pytest.approx(pose_at(planner, RIGHT, "forearm").position)
    assert not visit.timeline.displayed.segments[-1].trajectory.velocities[-1].any()


@pytest.mark.parametrize(
    "changes",
    [
        {"start": np.where(np.arange(7) == 3, 3.0, LEFT)},
        {"goal": komo.JointGoal({"joint4": 3.0})},
        {"joint_ranges": {"joint4": (0, 1)}},
        {"start_velocity": {"joint4": 99}},
    ],
)
def test_a_joint_past_a_limit_is_marked_and_labelled(planner, changes):
    request = replace(komo.Request(LEFT, komo.JointGoal(RIGHT)), **changes)
    items = RevalidatedResult(DisplayedResult(planner, request, planner.plan(request))).within(request.scene).items
    joint = pose_at(planner, LEFT, "forearm").position
    assert places(items, "limit_place") == {"joint4": pytest.approx(joint)}
    assert next(item for item in items if isinstance(item, Label)).position == pytest.approx(joint)


@pytest.mark.parametrize("aspect", [0.55, 2.5])
def test_the_camera_fits_the_work_but_not_the_hall_and_looks_past_a_wall(aspect):
    path = Polyline("tool_path", np.array([[4.0, 0, 1], [3, 2, 2], [3, 3, 0.5]]), RED)
    boxes = {
        "hall": ((90, 90, 0.1), (0, 0, -0.1)),
        "wall": ((0.1, 40, 40), (-1, 0, 0)),
        "bin": ((1, 1, 1), (5, 0, 0.5)),
    }
    obstacles = obstacle_solids(
        komo.Obstacle(name, komo.Box(size), komo.Pose(at)) for name, (size, at) in boxes.items()
    )
    eye, focus = CameraFit([path, *obstacles], path.points[0]).pose(aspect)
    ahead = (focus - eye) / np.linalg.norm(focus - eye)
    right = np.cross(ahead, (0, 0, 1)) / np.hypot(*ahead[:2])
    seen = (np.array([*path.points, (0, 0, 0), (5.5, -0.5, 1), (5.5, -0.5, 0)]) - eye) @ np.c_[
        right, np.cross(right, ahead), ahead
    ]
    assert 0.8 < np.abs(seen[:, :2] / seen[:, 2:] / np.tan(FIELD_OF_VIEW / 2) / (aspect, 1)).max() < 1
    assert seen[:, 2].min() > 0 and eye[0] > -1


@pytest.mark.parametrize(
    "rules",
    [
        {"parameters": {"required_clearance": 0.12}},
        {
            "joint_ranges": {
                "joint2": (0.49, 0.51),
                "joint4": (1.49, 1.51),
                "joint6": (1.1, 1.2),
                "joint3": (-0.01, 0.01),
            }
        },
        {"tasks": [komo.Task(komo.maps.Distance("left_finger", "ball"), mode="inequality", target=0.12, precision=-1)]},
    ],
)
def test_a_dragged_goal_keeps_the_problem_s_rules(planner, rules):
    tool = pose_at(planner, LEFT)
    scene = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), komo.Pose(np.add(tool.position, (0, 0, -0.26))))])
    for given, color in (({}, GREEN), (rules, RED)):
        visit = visiting(planner, komo.Request(LEFT, komo.JointGoal(LEFT), scene=scene, **given))
        visit.marker.drag(tuple(np.add(tool.position, (0, 0, -0.12))), tool.orientation)
        assert settled(visit).color == color


def test_execute_twice_is_no_fault_and_the_chosen_group_keeps_its_goal(planner, monkeypatch):
    visit = visiting(planner, komo.Request(LEFT, komo.JointGoal(LEFT), parameters={"duration": 60}))
    visit.choose("Plan to", "ready")
    assert settled(visit)[2:] == ("valid: 60 s", GREEN) and visit.timeline.duration == pytest.approx(60)
    for line in (("Group", "arm"), ("Tool", "tool"), ("Plan to", "ready"), ("", "Execute"), ("", "Execute")):
        visit.choose(*line)
    assert visit.frame(1.0)[2:] == ("already executing", GREY) and visit.timeline is None
    monkeypatch.setattr("komo_ros.view.preview_backend.time", type("Clock", (), {"monotonic": lambda: 1e12}))
    assert visit.frame(1.0)[2:] == ("the arm has arrived", GREEN)
    visit.choose("", "Execute")
    assert visit.frame(1.0)[2:] == ("the arm has arrived", GREEN)
