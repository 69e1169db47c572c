from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree

import komo_ros as komo
from komo_ros.view.browser import PreviewBackend
from komo_ros.view.display import LiveDisplay
from komo_ros.view.drawing import DisplayedResult, touch
from komo_ros.view.interactive import GoalMarker, RobotSnapshot
from komo_ros.view.items import tool_frames, triangles_of
from komo_ros.view.revalidate import GONE, RevalidatedResult

from support import LEFT, RIGHT, pose_at
from support.urdf import collision, gantry

CUBE = trimesh.creation.box((0.4, 0.4, 0.4))


def planned(planner, request):
    return DisplayedResult(planner, request, planner.plan(request))


def test_thin_rods_and_crumbs_survive_simplifying():
    rods = [trimesh.creation.cylinder(0.001, 1.0, 64).apply_translation((0.1 * i, 0, 0)) for i in range(10)]
    crumb = trimesh.creation.icosphere(2, 0.001).apply_translation((0, 1, 0))
    whole = trimesh.util.concatenate([*rods, crumb, trimesh.creation.icosphere(4, 0.5).apply_translation((3, 0, 0))])
    corners = triangles_of(komo.Mesh(whole.vertices, whole.faces), 500)
    drawn = trimesh.Trimesh(**trimesh.triangles.to_kwargs(corners))
    assert len(corners) <= 500 and drawn.area_faces.min() > 0
    middles = [(0.1 * i, 0, 0) for i in range(10)]
    assert trimesh.proximity.closest_point_naive(drawn, [*middles, (0, 1, 0)])[1].max() < 0.11
    assert KDTree(corners.reshape(-1, 3)).query(whole.vertices)[0].max() < 0.2


@pytest.mark.parametrize("body", ['<sphere radius="0.05"/>', '<capsule radius="0.05" length="0.01"/>'])
@pytest.mark.parametrize(
    "shape", [komo.Box((0.4, 0.4, 0.4)), komo.Sphere(0.2), komo.Mesh(CUBE.vertices, CUBE.faces), komo.Capsule(1, 0.2)]
)
def test_the_place_of_a_contact(planner, body, shape):
    scene = komo.Scene([komo.Obstacle("it", shape, komo.Pose((0.54, 0.2, 0.1), (0, 0, 1, 1)))])
    world = komo.Planner(komo.load_robot(gantry(collision(body)))).world(scene)
    for pair, x in ((("body", "it"), 0.34), (("it", "body"), 0.35)):
        found = touch(world, np.array([0.3, 0.2, 0.1]), pair)
        assert found.gap == pytest.approx(-0.01, abs=1e-3) and found.place == pytest.approx((x, 0.2, 0.1), abs=6e-3)


def test_a_tool_path_shows_its_corners(planner):
    start = pose_at(planner, LEFT)
    corner, end = (komo.Pose(np.add(start.position, way), start.orientation) for way in ((0.1, 0, 0), (0.1, 0, 0.1)))
    lines = planned(planner, komo.Request(LEFT, komo.PoseGoal("tool", end, through=[corner]))).lines()
    legs, path = (next(line.points for line in lines if line.group == group) for group in ("waypoints", "tool_path"))
    assert legs == pytest.approx(np.array([start.position, corner.position, end.position]))
    assert KDTree(path).query(legs)[0].max() < 2e-3


def test_a_sequence_is_judged_in_each_new_scene(planner):
    request = komo.load_problems(komo.PICK_FILE).request(0)
    standing, (*others, can) = RevalidatedResult(outcome := planned(planner, request)), request.scene.obstacles
    carry = outcome.segments[2]
    on_the_way = komo.Pose(carry.world.transform("can", carry.states(3)[1])[:3, 3])

    def within(*obstacles):
        return standing.within(replace(request.scene, obstacles=[*others, *obstacles]))

    assert within(can, komo.Obstacle("new", komo.Sphere(0.02), komo.Pose((0, 0, 3)))).valid
    blocked = within(can, komo.Obstacle("new", komo.Sphere(0.02), on_the_way))
    assert not blocked.valid and "new" in blocked.touching
    assert within() is within(replace(can, pose=komo.Pose((0.4, -0.6, 0.27)))) is GONE


def test_a_gripper_is_not_taken_for_the_tool(planner):
    assert tool_frames(komo.Planner(planner.robot).kinematics) == ["hand", "tool"]


def test_the_menu_has_the_states_and_groups_that_can_be_planned(planner):
    robot = planner.robot
    robot = replace(robot, groups={**robot.groups, "fixed": ()}, states={**robot.states, "fixed": {"shut": {}}})
    menu = Desk(komo.Planner(robot)).handle.menu()
    assert {entry.title for entry in menu if entry.parent == "Plan to"} == {
        "ready",
        "aside",
        "upright",
        "open",
        "closed",
    }
    assert [entry.title for entry in menu if entry.parent == "Group"] == ["all joints", "arm", "gripper"]


class Desk:
    """The board and the handle of a robot at LEFT, with no threads."""

    def __init__(self, planner):
        self.cell = PreviewBackend(
            DisplayedResult(planner, komo.Request(LEFT), komo.Result(status=komo.Status.BUSY, message=""))
        )
        self.handle = GoalMarker(self.cell, planner)
        self.board = LiveDisplay(self.handle)

    def groups(self, now=None):
        self.board.note(now or self.cell.situation())
        items = self.board.still()
        self.board.sent()
        return {item.group for item in items}

    def drag(self, pose):
        self.handle.drag(pose.position, pose.orientation)
        self.settle()

    def settle(self):
        self.handle.live.work()
        self.handle.live.work()  # a slow machine may need the second attempt

    def executes(self):
        self.handle.choose("", "Execute")
        self.cell.advance()
        return self.cell.situation().motion is not None


def test_a_plan_is_hidden_once_something_else_has_moved_the_robot(planner):
    desk, outcome = Desk(planner), planned(planner, komo.Request(LEFT, komo.JointGoal(RIGHT)))
    outcome.own_obstacles = ()
    now = RobotSnapshot(outcome.request.scene, desk.cell.situation().state, (outcome, outcome.result))
    assert "plan" in desk.groups(now) and desk.board.moving()
    assert not desk.groups(now._replace(state=now.state | {"joint1": 0.0})) and not desk.board.moving()


def test_only_a_plan_that_was_seen_is_executed(planner, monkeypatch):
    desk = Desk(planner)
    desk.drag(pose_at(planner, RIGHT))
    assert not desk.executes()
    assert "goal_tool_path" in desk.groups()
    desk.drag(pose_at(planner, RIGHT + 0.1))
    assert not desk.executes() and "no valid plan" in desk.handle.notice
    first = desk.handle.live.answer.standing.outcome
    ball = komo.Obstacle("ball", komo.Sphere(0.05), pose_at(planner, first.segments[0].states(3)[1]))
    monkeypatch.setattr(desk.cell, "_now", desk.cell.situation()._replace(scene=komo.Scene([ball])))
    assert "goal_contact_place" in desk.groups() and not desk.executes()
    monkeypatch.setattr("time.monotonic", lambda: 1e9)
    desk.settle()
    assert "goal_plan" in desk.groups() and not desk.executes() and "just changed" in desk.handle.notice
    monkeypatch.setattr("time.monotonic", lambda: 1e9 + 1)
    assert desk.executes()


def test_a_group_of_three_joints_is_dragged_by_position():
    planner = komo.Planner(komo.load_robot(gantry()), None, {"deadline": 120})
    cell = PreviewBackend(planned(planner, komo.Request([0, 0, 0], komo.JointGoal([0, 0, 0]))))
    (handle := GoalMarker(cell, planner)).drag((0.1, 0.2, 0.3), (1, 0, 0, 1))
    handle.live.work()
    handle.live.work()
    assert handle.live.answer.standing.outcome.result.trajectory.positions[-1] == pytest.approx((0.1, 0.2, 0.3), 1e-2)
