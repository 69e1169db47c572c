"""The scene's service and topics."""

import numpy as np
import pytest
import trimesh
from diagnostic_msgs.msg import DiagnosticArray
from komo_interfaces.action import RunSequence
from komo_interfaces.msg import Attachment, NamedPose, Obstacle, Pair, SceneUpdate, Step
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2

import komo_ros as komo
from komo_ros import Status

from support import LEFT, RIGHT, WALL, WALLED, dense, pose_at
from support.oracle import Oracle
from support.rig import at, ball, cloud, curve, endless, expect, obstacle, result_of, state, swing
from support.ros_harness import until, wait

BAD = Status.INVALID_REQUEST


@pytest.fixture(autouse=True)
def at_left(rig):
    measured = state(LEFT)
    measured.name.append("gripper")
    measured.position.append(0.0)
    with rig.publishing(measured):
        rig.await_state()
        yield


def names(listing):
    return [each.name for each in listing.obstacles]


def test_add_move_allow_and_remove(rig, planner):
    elbow = pose_at(planner, LEFT, "hand").position
    assert rig.update(add=[obstacle(WALL), ball("ball", (2, 0, 0), 0.01)]).obstacles[0] == obstacle(WALL, "base")
    Oracle(planner).assert_safe(result_of(rig.move(joint_goal=state(RIGHT))), WALLED)
    rig.update(move=[NamedPose(name="ball", pose=at(elbow))])
    contact = expect(rig.call("check_state"), Status.START_IN_COLLISION, "'ball'").contact
    pairs = [Pair(first="ball", second=link) for link in ("hand", "flange")]
    assert len(rig.update(allow=pairs).allowed) == 2
    expect(rig.call("check_state"))
    rig.update(disallow=[contact])
    expect(rig.call("check_state"), Status.START_IN_COLLISION)
    listing = rig.update(remove=["ball"])
    assert names(listing) == ["wall"] and not listing.allowed


def test_meshes_by_message_and_by_uri(rig, tmp_path):
    (cube := trimesh.creation.box((1, 1, 1))).export(tmp_path / "cube.stl")
    by_uri = Obstacle(name="cube", mesh_uri=(tmp_path / "cube.stl").as_uri(), pose=at((0, 0, 0.3)))
    for message in (by_uri, obstacle(komo.Obstacle("cube", komo.Mesh(cube.vertices, cube.faces)))):
        message.pose = at((-0.7, 0, 0.3))
        rig.update(add=[message])
        expect(rig.call("check_state"))
        message.mesh_scale = [1.5, 1.0, 1.0]
        rig.update(add=[message])
        expect(rig.call("check_state"), Status.START_IN_COLLISION, "'cube'")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"remove": ["wal"]}, "did you mean 'wall'"),
        ({"add": [Obstacle(name="nothing")]}, "exactly one of"),
        ({"add": [Obstacle(name="lost", mesh_uri="package://nowhere/a.stl")]}, "looked for"),
        ({"add": [ball("hand", (2, 0, 0))]}, "is taken"),
        ({"attach": [Attachment(name="wall", link="hnad")]}, "did you mean 'hand'"),
        ({"detach": ["wall"]}, "not attached"),
        ({"move": [NamedPose(name="wall", pose=at((0, 0, 0), "map"))]}, "unknown frame 'map'"),
        ({"allow": [Pair(first="wall", second="hnad")]}, "did you mean 'hand'"),
    ],
)
def test_a_bad_update_changes_nothing(rig, changes, words):
    before = rig.update(add=[obstacle(WALL)])
    rig.update(BAD, words, **{"add": [ball("good", (2, 0, 0))], **changes})
    assert rig.update() == before


def test_the_topic_applies_updates_in_order_and_logs_a_refusal(rig):
    topic = rig.client.publisher(SceneUpdate, "komo_planner/scene_update", 100)
    topic.publish(SceneUpdate(remove=["ghost"]))
    for number in range(20):
        topic.publish(SceneUpdate(add=[ball(f"b{number}", (2, 0, number))], remove=[f"b{number - 1}"] * (number > 0)))
    until(lambda: names(rig.update()) == ["b19"])
    assert "unknown obstacle or marker 'ghost'" in rig.planner.output()


def test_a_held_object_collides_with_the_arm_unless_it_may_touch(rig):
    rig.update(add=[ball("egg", (0, 0, 0), 0.045, "tool")], attach=[Attachment(name="egg", link="hand")])
    expect(rig.call("check_state", state=state(RIGHT)), Status.START_IN_COLLISION, "finger")
    held = Attachment(name="egg", link="hand", touch_links=["left_finger", "right_finger"])
    assert rig.update(attach=[held]).attached == [held]
    expect(rig.call("check_state", state=state(RIGHT)))


def test_a_plan_keeps_the_scene_that_it_began_with(rig):
    goal, feedback = endless(), []
    goal.deadline = 2.0
    _, result = rig.client.send(goal, feedback.append)
    until(lambda: any(message.feedback.iteration for message in feedback))
    rig.update(add=[ball("all", (0, 0, 0), 3.0)])
    expect(wait(result).result)
    expect(rig.call("check_state"), Status.START_IN_COLLISION)


def test_a_cloud_of_100000_points_less_the_robots_own(rig, planner):
    random, topic = np.random.default_rng(0), rig.client.publisher(PointCloud2, "komo_planner/point_cloud", 1)
    wall = WALL.pose.position + random.uniform(-0.5, 0.5, (90_000, 3)) * WALL.shape.size
    own = np.array([pose_at(planner, LEFT, link).position for link in ("elbow", "hand")]).repeat(5000, axis=0)
    points = np.vstack([wall, own + random.uniform(-0.03, 0.03, own.shape), np.full((5, 3), np.nan)])
    camera = komo.Pose((1, 0, 1), (1, 2, 3, 4))
    rig.update(markers=[NamedPose(name="camera", pose=at(camera.position, "base", camera.orientation))])
    message = cloud((points - camera.position) @ camera.matrix[:3, :3], "camera")
    until(lambda: topic.publish(message) or names(rig.update()) == ["point_cloud"])
    answer = expect(rig.move(joint_goal=state(RIGHT)))
    assert Oracle(planner).clearance(dense(curve(answer.trajectory), count=200), WALLED) > 0

    until(lambda: topic.publish(cloud(wall[:9], "lidar")) or "unknown frame 'lidar'" in rig.planner.output())
    assert names(rig.update()) == ["point_cloud"]
    until(lambda: topic.publish(cloud(wall[:0])) or not names(rig.update()))


def camera_cloud(width, height):
    """An organised cloud of a wall two metres away, with no return in its first row."""
    y, z = np.meshgrid(np.linspace(-1, 1, width), np.linspace(0, 1, height))
    points = np.stack([np.full_like(y, 2.0), y, z], axis=-1)
    points[0] = np.nan
    message = cloud(points.reshape(-1, 3))
    message.width, message.height, message.row_step = width, height, 16 * width
    return message


def facts(heard):
    return {pair.key: pair.value for pair in heard[-1].status[0].values} if heard else {}


def test_a_cameras_clouds_all_arrive_and_a_stale_one_is_reported(rig):
    heard, topic = (
        rig.listen(DiagnosticArray, "/diagnostics"),
        rig.client.publisher(PointCloud2, "komo_planner/point_cloud", 20),
    )
    before, message = int(until(lambda: facts(heard))["clouds_received"]), camera_cloud(640, 480)
    for count in range(1, 4):  # each is sent once
        topic.publish(message)
        until(lambda count=count: int(facts(heard)["clouds_received"]) == before + count)
    rig.update(clear=True)
    topic.publish(camera_cloud(1920, 1080))
    until(lambda: names(rig.update()) == ["point_cloud"])
    until(lambda: "the cloud is stale" in heard[-1].status[0].message)


def test_a_best_effort_camera_is_heard_too(rig):
    topic = rig.client.publisher(PointCloud2, "komo_planner/point_cloud", qos_profile_sensor_data)
    until(lambda: topic.publish(camera_cloud(20, 10)) or names(rig.update()) == ["point_cloud"])
    rig.client.node.destroy_publisher(topic)


@pytest.mark.parametrize("cloud_first", [False, True])
def test_points_on_a_known_or_held_object_are_not_an_obstacle(rig, planner, cloud_first):
    topic, middle = rig.client.publisher(PointCloud2, "komo_planner/point_cloud"), pose_at(planner, RIGHT).position
    skin = np.random.default_rng(0).normal(size=(500, 3))
    message = cloud(np.vstack([middle + 0.02 * skin / np.linalg.norm(skin, axis=1)[:, None], [(2, 0, 0)]]))
    for step in ("cloud", "part") if cloud_first else ("part", "cloud"):
        if step == "part":
            rig.update(add=[ball("part", middle, 0.02)])
        else:
            topic.publish(message)
            until(lambda: "point_cloud" in names(rig.update()))
            expect(
                rig.call("check_state", state=state(RIGHT)),
                Status.START_IN_COLLISION if cloud_first else Status.SUCCESS,
            )
    expect(rig.move(joint_goal=state(RIGHT)))


def test_a_doubtful_obstacle_earns_a_warning(rig):
    (bar := ball("bar", (2, 0, 0), frame="hand")).pose.pose.orientation.w = 90.0
    assert "'bar'" in expect(rig.move(joint_goal=state(RIGHT), obstacles=[bar])).status.warnings[0]


def test_a_held_object_is_replaced_only_by_an_update_that_says_what_becomes_of_the_grasp(rig):
    held, other = Attachment(name="egg", link="hand"), ball("egg", (2, 0, 0))
    before = rig.update(add=[ball("egg", (0, 0, 0.05), 0.01, "tool")], attach=[held])
    rig.update(BAD, "'egg' is held by 'hand'", add=[other])
    assert rig.update() == before
    larger = rig.update(add=[ball("egg", (0, 0, 0.05), 0.02, "tool")], attach=[held])
    assert larger.attached == [held] and larger.obstacles[0].primitive.dimensions[0] == 0.02
    assert not rig.update(detach=["egg"], add=[other]).attached


@pytest.mark.parametrize("way", ["topic", "service"])
def test_no_request_overtakes_a_burst_of_updates_and_none_of_them_is_lost(rig, planner, way):
    topic = rig.client.publisher(SceneUpdate, "komo_planner/scene_update", 100)
    balls = [*(ball(f"far{k}", (2, 0, k), 0.01) for k in range(60)), ball("crate", pose_at(planner, RIGHT).position)]
    asks = {
        Status.GOAL_IN_COLLISION: lambda: rig.client.send(swing())[1],
        Status.START_IN_COLLISION: lambda: rig.client.begin_call("check_state", state=state(RIGHT)),
    }
    topic.publish(SceneUpdate(add=balls[:1]))
    until(lambda: rig.update().obstacles)  # the node may find a publisher much later than that finds the node
    for status, ask in asks.items():
        rig.update(clear=True)
        send = topic.publish if way == "topic" else lambda update: rig.client.begin_call("update_scene", update=update)
        calls = [send(SceneUpdate(add=[each])) for each in balls]
        answer = wait(ask())
        expect(getattr(answer, "result", answer), status, "'crate'")
        if way == "service":
            assert [len(expect(wait(call)).obstacles) for call in calls] == list(range(1, len(balls) + 1))


def beside_the_part(planner, gap):
    """A part in the tool's frame, and a camera's noisy points of it and of a wall that is `gap` from it."""
    random, T = np.random.default_rng(0), pose_at(planner, LEFT).matrix
    skin = random.normal(size=(2000, 3))
    skin *= random.normal(0.02, 0.003, (2000, 1)) / np.linalg.norm(skin, axis=1)[:, None]
    wall = np.c_[random.uniform(-0.1, 0.1, (2000, 2)), np.full(2000, 0.02 + gap)]
    return ball("part", (0, 0, 0.1), 0.02, "tool"), cloud(
        np.add(np.vstack([skin, wall]), (0, 0, 0.1)) @ T[:3, :3].T + T[:3, 3]
    )


@pytest.mark.parametrize("order", ["held first", "cloud first", "grasped by a sequence"])
def test_a_wall_that_the_padding_of_a_held_part_hides_earns_a_warning(rig, planner, order):
    topic, heard = (
        rig.client.publisher(PointCloud2, "komo_planner/point_cloud"),
        rig.listen(DiagnosticArray, "/diagnostics"),
    )
    held, grasps = Attachment(name="part", link="hand"), order == "grasped by a sequence"
    for gap in (0.08, 0.015):
        rig.update(clear=True)
        part, message = beside_the_part(planner, gap)
        if order != "cloud first":
            rig.update(add=[part], attach=[] if grasps else [held])
        topic.publish(message)
        until(lambda: "point_cloud" in names(rig.update()))
        if order == "cloud first":
            rig.update(add=[part], attach=[held])
        steps = [Step(attach=held)] * grasps + [Step(joint_goal=state(LEFT))]
        warnings = wait(rig.client.send(RunSequence.Goal(sequence=steps))[1]).result.status.warnings
        assert ["beside 'part'" in each and "cloud_padding" in each for each in warnings] == [True] * (gap < 0.02)
    if grasps:
        assert not rig.call("check_state").status.warnings
    else:
        until(lambda: heard and "beside 'part'" in heard[-1].status[0].message)
        topic.publish(beside_the_part(planner, 0.08)[1])
        until(lambda: not rig.call("check_state").status.warnings)
