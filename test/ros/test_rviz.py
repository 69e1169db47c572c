"""The marker topics and the interactive marker, as a viewer with the shipped config sees them."""

import itertools

import numpy as np
import pytest
import trimesh
from komo_interfaces.action import MoveTo, RunSequence
from komo_interfaces.msg import Attachment
from scipy.spatial import KDTree
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import InteractiveMarkerControl, Marker

import komo_ros as komo
from komo_ros import Status
from komo_ros.ros.base import to_messages

from support import LEFT, RIGHT, WALL, dense, pose_at
from support.rig import ball, curve, endless, expect, obstacle, state, swing
from support.ros_harness import until, wait
from support.viewer import Mouse, Screen, is_green, is_red, place, xyz

PARAMETERS = {"queue_size": 0}
UP = np.array([0.0, 0.0, 1.0])
PLAN = ("plan", "tool_path", "target")


class Seat:
    def __init__(self, rig):
        _, self.states = rig.add_hardware()
        self.still, self.preview = (Screen(rig.client, name) for name in ("Scene and plan", "Preview"))
        self.mouse, self.commands = Mouse(rig.client), rig.listen(JointTrajectory, "komo_planner/joint_trajectory")
        self.clouds = rig.client.publisher(PointCloud2, "komo_planner/point_cloud")

    @property
    def q(self):
        return np.array(self.states[-1].position[:7])

    def says(self, words, namespace="goal_status"):
        return until(lambda: [each for each in self.still(namespace) if words in " ".join(each.text.split())])[0]

    def path_to(self, pose):
        """Wait for the dragged goal's path to end at a pose."""

        def arrived():
            paths = [xyz(each.points) for each in self.still("goal_tool_path") if is_green(each)]
            return [path for path in paths if np.allclose(path[-1], pose.position, 0, 6e-4)]

        return until(arrived)[0]

    def see(self, points):
        fields = [PointField(name=n, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, n in enumerate("xyz")]
        data = np.asarray(points, "<f4").tobytes()
        size = {"height": 1, "width": len(points), "point_step": 12, "row_step": len(data)}
        self.clouds.publish(PointCloud2(fields=fields, data=data, **size))


@pytest.fixture(scope="module")
def _seat(_rig):
    return Seat(_rig)


@pytest.fixture
def seat(_seat, rig):
    """The arm stands at LEFT, with nothing on the screen but the trace of its way there."""
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    _seat.still.showing("tool_path")
    _seat.commands.clear()
    yield _seat
    _seat.mouse.choose("Back to the tool")
    _seat.see([])
    assert rig.set(rviz_execute=False).successful


def patch(height, step=0.02, half=0.1):
    return np.insert(np.mgrid[-half:half:step, -half:half:step].reshape(2, -1).T, 2, height, axis=1) + step / 2


def test_a_plan_is_fainter_than_the_robot_and_gone_once_executed(rig, seat, planner):
    rig.update(add=[obstacle(WALL)])
    expect(rig.move(joint_goal=state(RIGHT)))
    seat.still.showing("obstacles", *PLAN)
    assert xyz(seat.still("tool_path")[0].points)[-1] == pytest.approx(pose_at(planner, RIGHT).position)
    until(lambda: len({m.pose.position.y for each in seat.preview.messages[-9:] for m in each.markers[-1:]}) > 3)
    ghosts = seat.still("plan") + until(seat.preview)
    assert all(each.color.a < 0.5 and each.text != "base" for each in ghosts)
    # The shoulder only turns about its own axis, so at full size its ghosts would lie in the robot's surface.
    widths = [each.scale.x for each in ghosts if (each.text, each.type) == ("shoulder", Marker.CYLINDER)]
    assert len(widths) > 2 and all(0.1 < width < 0.118 for width in widths)
    late = Screen(rig.domain.client(), "Scene and plan")
    until(lambda: late() == seat.still())
    expect(rig.move(joint_goal=state(RIGHT), execute=True))
    seat.still.showing("obstacles", "tool_path")
    seat.preview.showing()


def test_a_streaming_cloud_is_all_that_is_sent_and_the_preview_goes_on(rig, seat):
    rig.update(add=[obstacle(WALL)])
    expect(rig.move(joint_goal=state(RIGHT), duration=600.0))
    seat.still.showing("obstacles", *PLAN)
    until(seat.preview)
    first, frames = len(seat.still.messages), len(seat.preview.messages)
    heights = itertools.count(-1, -0.02)

    def only_the_cloud_came():
        seat.see(patch(height := next(heights)))
        until(lambda: [m for m in seat.still("obstacles") if m.points and abs(m.points[0].z - height - 0.01) < 1e-3])
        sent = [[marker.text for marker in each.markers] for each in seat.still.messages[first:]]
        return sent.count(["point_cloud"]) > 4 and len(seat.preview.messages) > frames + 4

    until(only_the_cloud_came)
    markers = [marker for each in seat.preview.messages[frames:] for marker in each.markers]
    way = [marker.pose.position.y for marker in markers if marker.text == "hand"]
    assert {marker.action for marker in markers} == {Marker.ADD} and len(way) > 3 and way == sorted(way)


def test_a_result_does_not_outlive_its_scene(rig, seat, planner):
    rig.update(add=[ball("cup", (0, 0, 0.02), 0.02, "tool")], attach=[Attachment(name="cup", link="hand")])
    answer = expect(rig.move(joint_goal=state(RIGHT)))
    until(lambda: "cup" in [each.text for each in seat.still("plan")] and seat.preview())
    assert [(each.header.frame_id, each.frame_locked) for each in seat.still("held")] == [("hand", True)]
    middle = pose_at(planner, dense(curve(answer.trajectory))[1000], "hand").position
    rig.update(add=[ball("late", middle)])
    seat.says("no longer valid", "reason")
    seat.preview.showing()
    assert is_red(seat.still("tool_path")[0]) and not seat.still("plan")
    assert np.linalg.norm(place(seat.still("contact_place")[0]) - middle) == pytest.approx(0.05, abs=2e-3)
    rig.update(remove=["late"])
    seat.still.showing("held", *PLAN)
    rig.update(remove=["cup"])
    seat.still.showing()
    seat.preview.showing()


@pytest.mark.parametrize("in_cloud", [False, True])
def test_a_contact_is_marked_at_its_place_while_it_lasts(rig, seat, planner, in_cloud):
    elbow = np.array(pose_at(planner, RIGHT, "forearm").position)
    if in_cloud:
        seat.see([*patch(-1), elbow + 0.065 * UP])
    else:
        rig.update(add=[ball("ball", elbow + 0.25 * UP, 0.2)])
    until(lambda: seat.still("obstacles"))
    said = expect(rig.move(joint_goal=state(RIGHT)), Status.GOAL_IN_COLLISION).status.message
    spot = until(lambda: seat.still("contact_place"))[0]
    assert is_red(spot) and place(spot) == pytest.approx(elbow + 0.05 * UP, abs=0.02)
    red = [each for each in seat.still("contact", "obstacles") if is_red(each)]
    assert red and all(each.ns == "contact" and each.color.a < 0.5 and f"'{each.text}'" in said for each in red)
    seat.see(patch(-1)) if in_cloud else rig.update(remove=["ball"])
    seat.still.showing(*["obstacles"] * in_cloud)


def test_a_large_mesh_and_cloud_stay_whole_and_come_back_after_a_reset(rig, seat):
    globe = trimesh.creation.icosphere(5, 0.3)
    rig.update(add=[obstacle(komo.Obstacle("globe", komo.Mesh(globe.vertices, globe.faces), komo.Pose((3, 0, 0))))])
    seat.see(floor := patch(-1, half=1.5))
    mesh, cloud = until(lambda: len(found := seat.still("obstacles")) == 2 and found)
    corners = xyz(mesh.points).reshape(-1, 3, 3)
    drawn = trimesh.Trimesh(**trimesh.triangles.to_kwargs(corners))
    assert len(corners) < len(globe.faces) / 2 and drawn.area == pytest.approx(globe.area, rel=0.02)
    assert len(cloud.points) < len(floor)
    assert KDTree(xyz(cloud.points)).query(floor)[0].max() <= cloud.scale.x / 2 + 1e-6
    seat.still.reset()
    until(lambda: len(seat.still("obstacles")) == 2)


def test_a_sequence_shows_the_part_on_its_way_and_the_chosen_grasp(rig, seat):
    request = komo.load_problems(komo.PICK_FILE).request(0)
    goal = RunSequence.Goal(sequence=[to_messages.step(step, "") for step in request.sequence])
    goal.obstacles = [obstacle(each) for each in request.scene.obstacles]
    expect(wait(rig.client.send(goal)[1]).result)
    seat.still.showing("obstacles", "not_chosen", *PLAN)
    others, chosen = seat.still("not_chosen"), seat.still("target")
    assert len(others) == 4 and max(each.scale.x for each in others) < min(each.scale.x for each in chosen) / 2
    assert len(seat.still("tool_path")) == 3
    assert np.ptp([place(each)[1] for each in seat.still("plan") if each.text == "can"]) > 0.6

    def carried():
        at = {each.text: place(each) for each in seat.preview()}
        return "can" in at and -0.3 < at["can"][1] < 0.1 and np.linalg.norm(at["can"] - at["hand"])

    assert until(carried) < 0.13


def test_the_plan_follows_the_drag_and_the_robot_does_not(rig, seat, planner):
    mouse, kind = seat.mouse, InteractiveMarkerControl
    until(lambda: np.allclose(mouse.pose.matrix, pose_at(planner, LEFT).matrix, atol=1e-3))
    for mode in (kind.MOVE_AXIS, kind.ROTATE_AXIS):
        turns = [each.orientation for each in mouse.marker.controls if each.interaction_mode == mode]
        axes = [komo.Pose(orientation=(q.x, q.y, q.z, q.w)).matrix[:3, 0] for q in turns]
        assert np.abs(axes) == pytest.approx(np.eye(3))
    rig.update(add=[obstacle(WALL)])
    mouse.send("MOUSE_DOWN")
    updates = len(mouse.updates)
    for q in (LEFT + 0.2, RIGHT):
        mouse.send("POSE_UPDATE", pose := pose_at(planner, q))
        assert seat.path_to(pose)[0] == pytest.approx(pose_at(planner, LEFT).position, abs=1e-4)
    assert is_green(seat.says("valid")) and all(map(is_green, seat.still("goal_plan") + until(seat.preview)))
    mouse.send("POSE_UPDATE", komo.Pose((0.55, 0, 0.3), pose.orientation))
    assert is_red(seat.says("'wall'")) and "tolerance" not in seat.says("'wall'").text
    assert seat.still("goal_contact_place") and not seat.still("goal_tool_path")
    seat.preview.showing()
    mouse.send("POSE_UPDATE", komo.Pose((3, 0, 0)))
    hand = until(lambda: [each for each in seat.still("goal_contact") if place(each)[0] > 2.8])
    assert is_red(seat.says("'tool'")) and {each.text for each in hand} == {"hand", "left_finger", "right_finger"}
    assert len(mouse.updates) == updates  # any would tear the handle from the mouse
    mouse.send("MOUSE_UP", header=Header(frame_id="moon"))
    seat.says("not in 'moon'")
    (broken := to_messages.pose(pose)).position.x = float("nan")
    mouse.send("MOUSE_UP", pose=broken)
    seat.says("cannot go there")
    assert place(until(lambda: mouse.markers.get("tool"))) == pytest.approx(pose_at(planner, LEFT).position, abs=1e-3)
    mouse.send("BUTTON_CLICK", marker_name="tool")
    until(lambda: "tool" not in mouse.markers and mouse.pose.position[0] < 1)
    seat.still.showing("obstacles")
    assert not seat.commands and seat.q == pytest.approx(LEFT)


def test_a_client_neither_waits_for_the_drag_nor_yields_to_it(rig, seat, planner):
    seat.mouse.drag(pose := pose_at(planner, RIGHT))
    seat.path_to(pose)
    assert rig.set(duration=0.05).successful  # the goal's search is now endless, and the queue holds nothing
    seat.says("searching")
    expect(wait(rig.client.send(swing(parameters=["duration=0"]))[1]).result)
    assert rig.set(duration=0.0).successful
    handle, answer = rig.client.send(endless())
    seat.mouse.drag(pose := pose_at(planner, RIGHT + 0.1))
    seat.says("waiting")
    assert not answer.done() and not seat.still("goal_tool_path")
    rig.client.cancel(handle)
    expect(wait(answer).result, Status.CANCELLED, "the goal was cancelled")
    seat.path_to(pose)


def test_the_menu_executes_the_plan_that_is_shown_once_allowed(rig, seat, planner):
    rig.update(add=[obstacle(WALL)])
    seat.mouse.drag(pose := pose_at(planner, RIGHT))
    shown = seat.path_to(pose)
    seat.mouse.choose("Execute (off)")
    assert is_red(seat.says("rviz_execute")) and not rig.set(rviz_execute="yes").successful
    assert not seat.commands and rig.set(rviz_execute=True).successful
    seat.mouse.send("MOUSE_DOWN")  # a click is no drag
    seat.mouse.send("MOUSE_UP")
    seat.mouse.choose("Execute")
    sent = curve(until(lambda: seat.commands)[0])
    assert planner.kinematics.frame("tool", dense(sent, count=len(shown))).position == pytest.approx(shown, abs=1e-7)
    seat.still.showing("obstacles", "tool_path")
    seat.preview.showing()
    assert pose_at(planner, seat.q).position == pytest.approx(pose.position, abs=1e-2)
    seat.mouse.drag(komo.Pose((3, 0, 0)))
    seat.says("'tool'")
    seat.mouse.choose("Execute")
    seat.says("no valid plan")
    assert len(seat.commands) == 1


def test_the_menu_keeps_the_goal_of_the_chosen_group_and_executes_it_once(rig, seat, planner, request):
    request.addfinalizer(lambda: rig.set(velocity_scaling=1.0))
    assert rig.set(rviz_execute=True, velocity_scaling=0.05).successful
    seat.mouse.drag(pose := pose_at(planner, RIGHT))
    seat.path_to(pose)
    for line in (("[x] arm", "Group"), ("Execute",), ("Execute",)):
        seat.mouse.choose(*line)
    assert not is_red(seat.says("already executing"))
    until(lambda: seat.q[0] > LEFT[0] + 0.01)
    seat.mouse.choose("Stop")
    seat.says("stop")


def test_the_menu_stops_a_client_s_motion_even_where_it_may_not_execute(rig, seat):
    _, answer = rig.client.send(MoveTo.Goal(joint_goal=state(RIGHT), execute=True, duration=8.0))
    until(lambda: seat.q[0] > LEFT[0] + 0.01)
    seat.still.showing("plan", "tool_path")
    seat.preview.showing()
    seat.mouse.choose("Stop")
    expect(wait(answer).result, Status.CANCELLED)
    seat.still.showing("reason")
    assert seat.q[0] < 0.9


def test_the_menu_plans_to_a_named_state_of_the_group_that_it_picks(rig, seat, planner):
    mouse, ready = seat.mouse, pose_at(planner, list(planner.robot.states["arm"]["ready"].values()))
    mouse.choose("ready", "Plan to")
    seat.path_to(ready)
    until(lambda: np.allclose(mouse.pose.matrix, ready.matrix, atol=1e-3))
    outdated = mouse.titles("Plan to")["aside"]
    mouse.choose("[ ] gripper", "Group")
    until(lambda: list(mouse.titles("Plan to")) == ["open", "closed"] and "[x] gripper" in mouse.titles("Group"))
    mouse.send("MENU_SELECT", menu_entry_id=outdated)
    seat.says("no longer in the menu")
    mouse.choose("closed", "Plan to")
    until(lambda: {each.text for each in seat.still("goal_plan")} == {"left_finger", "right_finger"})
    mouse.choose("[ ] arm", "Group")
    until(lambda: "[x] arm" in mouse.titles("Group"))
    assert not seat.commands
