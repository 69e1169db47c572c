from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree

import komo_ros as komo
from komo_ros.execution.stop import ExecutionResult, StopReason
from komo_ros.supervisor.path_monitor import RunningMotion
from komo_ros.supervisor.request import ResolvedRequest
from komo_ros.view.display import LiveDisplay
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.failure import measure_contact
from komo_ros.view.interactive import GoalMarker, RobotSnapshot
from komo_ros.view.items import tool_frames, triangles_of
from komo_ros.view.preview_backend import PreviewBackend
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
        found = measure_contact(world, np.array([0.3, 0.2, 0.1]), pair)
        assert found.gap == pytest.approx(-0.01, abs=1e-3) and found.position == pytest.approx((x, 0.2, 0.1), abs=6e-3)


def test_a_tool_path_shows_its_corners(planner):
    start = pose_at(planner, LEFT)
    corner, end = (komo.Pose(np.add(start.position, way), start.orientation) for way in ((0.1, 0, 0), (0.1, 0, 0.1)))
    lines = planned(planner, komo.Request(LEFT, komo.PoseGoal("tool", end, through=[corner]))).lines()
    legs, path = (next(line.points for line in lines if line.group == group) for group in ("waypoints", "tool_path"))
    assert legs == pytest.approx(np.array([start.position, corner.position, end.position]))
    assert KDTree(path).query(legs)[0].max() < 2e-3


def test_a_sequence_is_judged_in_each_new_scene(planner):
    request = komo.load_problems(komo.PICK_FILE).request(0)
    plan, (*others, can) = RevalidatedResult(displayed := planned(planner, request)), request.scene.obstacles
    carry = displayed.segments[2]
    on_the_way = komo.Pose(carry.world.transform("can", carry.states(3)[1])[:3, 3])

    def within(*obstacles):
        return plan.within(replace(request.scene, obstacles=[*others, *obstacles]))

    assert within(can, komo.Obstacle("new", komo.Sphere(0.02), komo.Pose((0, 0, 3)))).valid
    blocked = within(can, komo.Obstacle("new", komo.Sphere(0.02), on_the_way))
    assert not blocked.valid and "new" in blocked.touching
    assert within() is within(replace(can, pose=komo.Pose((0.4, -0.6, 0.27)))) is GONE


@pytest.mark.parametrize("end", ["start", "goal"])
def test_a_collision_at_either_end_is_labelled_with_its_pair_alone(planner, end):
    ball = komo.Obstacle("ball", komo.Sphere(0.1), pose_at(planner, LEFT if end == "start" else RIGHT, "hand"))
    request = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=komo.Scene([ball]))
    displayed = planned(planner, request)
    label = RevalidatedResult(displayed).within(request.scene).items[-1]
    assert label.text == "the {} is in collision: '{}' touches '{}'".format(end, *displayed.result.contact)


def test_a_motion_shows_its_path_and_goal_and_then_its_trace_or_why_it_stopped(planner):
    viewer, request = Viewer(planner), komo.Request(LEFT, komo.JointGoal(RIGHT))
    motion = RunningMotion(ResolvedRequest(planner, request), planner.plan(request).trajectory)
    for result, groups in (
        (None, {"tool_path", "plan"}),
        (ExecutionResult(komo.Status.SUCCESS, "", StopReason.ARRIVED), {"tool_path"}),
        (ExecutionResult(komo.Status.CANCELLED, "stopped", StopReason.CANCELLED), {"reason"}),
    ):
        assert viewer.groups(viewer.backend.snapshot()._replace(motion=motion._replace(result=result))) == groups


def test_a_gripper_is_not_taken_for_the_tool(planner):
    assert tool_frames(komo.Planner(planner.robot).kinematics) == ["hand", "tool"]


def test_the_menu_has_the_states_and_groups_that_can_be_planned(planner):
    robot = planner.robot
    robot = replace(robot, groups={**robot.groups, "fixed": ()}, states={**robot.states, "fixed": {"shut": {}}})
    menu = Viewer(komo.Planner(robot)).marker.menu()
    assert {entry.title for entry in menu if entry.parent == "Plan to"} == {
        "ready",
        "aside",
        "upright",
        "open",
        "closed",
    }
    assert [entry.title for entry in menu if entry.parent == "Group"] == ["all joints", "arm", "gripper"]


class Viewer:
    """The display and the goal marker of a robot at LEFT, with no threads."""

    def __init__(self, planner):
        self.backend = PreviewBackend(
            DisplayedResult(planner, komo.Request(LEFT), komo.Result(status=komo.Status.BUSY, message=""))
        )
        self.marker = GoalMarker(self.backend, planner)
        self.display = LiveDisplay(self.marker)

    def groups(self, now=None):
        self.display.note(now or self.backend.snapshot())
        items = self.display.still()
        self.display.sent()
        return {item.group for item in items}

    def drag(self, pose):
        self.marker.drag(pose.position, pose.orientation)
        self.settle()

    def settle(self):
        self.marker.preview.work()
        self.marker.preview.work()  # a slow machine may need the second attempt

    def executes(self):
        self.marker.choose("", "Execute")
        self.backend.advance()
        return self.backend.snapshot().motion is not None


def test_a_plan_is_hidden_once_something_else_has_moved_the_robot(planner):
    viewer, displayed = Viewer(planner), planned(planner, komo.Request(LEFT, komo.JointGoal(RIGHT)))
    resolved = ResolvedRequest(planner, displayed.request)
    now = RobotSnapshot(displayed.request.scene, viewer.backend.snapshot().state, (resolved, displayed.result))
    assert "plan" in viewer.groups(now) and viewer.display.moving()
    assert not viewer.groups(now._replace(state=now.state | {"joint1": 0.0})) and not viewer.display.moving()


def test_only_a_plan_that_was_seen_is_executed(planner, monkeypatch):
    viewer = Viewer(planner)
    viewer.drag(pose_at(planner, RIGHT))
    assert not viewer.executes()
    assert "goal_tool_path" in viewer.groups()
    viewer.drag(pose_at(planner, RIGHT + 0.1))
    assert not viewer.executes() and "no valid plan" in viewer.marker.notice
    first = viewer.marker.preview.found.plan.displayed
    ball = komo.Obstacle("ball", komo.Sphere(0.05), pose_at(planner, first.segments[0].states(3)[1]))
    monkeypatch.setattr(viewer.backend, "_now", viewer.backend.snapshot()._replace(scene=komo.Scene([ball])))
    assert "goal_contact_place" in viewer.groups() and not viewer.executes()
    monkeypatch.setattr("time.monotonic", lambda: 1e9)
    viewer.settle()
    assert "goal_plan" in viewer.groups() and not viewer.executes() and "just changed" in viewer.marker.notice
    monkeypatch.setattr("time.monotonic", lambda: 1e9 + 1)
    assert viewer.executes()


@pytest.mark.parametrize("idle_groups", [["arm"], ["gripper"]])
def test_the_dragged_goal_is_planned_while_only_another_group_executes(planner, idle_groups):
    viewer = Viewer(planner)
    snapshot = viewer.backend.snapshot
    viewer.backend.snapshot = lambda: snapshot()._replace(executing=True, idle_groups=idle_groups)
    viewer.drag(pose_at(planner, RIGHT))
    viewer.groups()
    assert (viewer.marker.shown is not None) == ("arm" in idle_groups)


def test_a_group_of_three_joints_is_dragged_by_position():
    planner = komo.Planner(komo.load_robot(gantry()), None, {"deadline": 120})
    backend = PreviewBackend(planned(planner, komo.Request([0, 0, 0], komo.JointGoal([0, 0, 0]))))
    (marker := GoalMarker(backend, planner)).drag((0.1, 0.2, 0.3), (1, 0, 0, 1))
    marker.preview.work()
    marker.preview.work()
    assert marker.preview.found.plan.displayed.result.trajectory.positions[-1] == pytest.approx((0.1, 0.2, 0.3), 1e-2)
