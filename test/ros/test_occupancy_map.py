"""The node with a fixed camera, one on the wrist and one that sends depth images. None of it needs moveit_msgs."""

import array
from pathlib import Path

import numpy as np
import pytest
import yaml
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from komo_interfaces.msg import Attachment, NamedPose, Pair
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header
from std_srvs.srv import Empty

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import DEMO_ROBOT
from komo_ros.files.sensors import CLOUDS, IMAGES, Sensor
from komo_ros.occupancy.grid import MAP
from komo_ros.ros.scene.cameras import Camera, image_points, listed_sensors

from support import LEFT, RIGHT, WALL, WALLED, dense, pose_at
from support.camera import DepthCamera, arm_at, looking, solids
from support.oracle import Oracle
from support.rig import PATIENT, Rig, at, ball, curve, expect, image_cloud, obstacle, state, swing
from support.ros_harness import Domain, until, wait

CAMERA = DepthCamera()
ROOM = solids(komo.Obstacle("back", komo.Box((0.1, 6, 6)), komo.Pose((-1.8, 0, 0))))
FLOOR = solids(komo.Obstacle("floor", komo.Box((6, 6, 0.1)), komo.Pose((0, 0, -1.5))))
POST, T_TOOL_WRIST = looking((1.3, 0.5, 0.6), (0.3, 0.3, 0.3)), komo.Pose((0.06, 0, -0.08)).matrix
MIDDLE = (LEFT + RIGHT) / 2
SENSORS = {
    "sensors": ["post", "eye", "depth"],
    "post": {"sensor_plugin": CLOUDS, "point_cloud_topic": "/post/points", "max_range": 4.0, "padding_offset": 0.02},
    "eye": {"sensor_plugin": CLOUDS, "point_cloud_topic": "/eye/points", "max_range": 0.6, "padding_offset": 0.01},
    "depth": {"sensor_plugin": IMAGES, "image_topic": "/depth/image", "near_clipping_plane_distance": 0.2},
}


class Cell:
    """The node, the measured state, and cameras that see the arm there."""

    def __init__(self, rig, planner):
        self.rig, self.planner, self.random = rig, planner, np.random.default_rng(0)
        self.heard, self.measured = rig.listen(DiagnosticArray, "/diagnostics"), state(LEFT)
        self.topics = {name: rig.client.publisher(PointCloud2, f"/{name}/points") for name in ("post", "eye")}
        self.measured.name.append("gripper")
        self.measured.position.append(0.0)

    def readiness(self):
        return until(lambda: self.heard)[-1].status[0]

    def count(self, fact):
        return int({each.key: each.value for each in self.readiness().values}.get(fact, -1))

    def now(self):
        return self.rig.client.node.get_clock().now().to_msg()

    def move(self, q):
        """Put the arm somewhere, and wait until the node has that state."""
        self.measured.position[:7] = array.array("d", q)
        self.rig.update(add=[ball("probe", (0, 0, 0), 1e-3)])

        def has_arrived():
            listed = self.rig.update(move=[NamedPose(name="probe", pose=at((0, 0, 0), "tool"))]).obstacles
            (found,) = [each.pose.pose.position for each in listed if each.name == "probe"]
            return np.allclose((found.x, found.y, found.z), pose_at(self.planner, q).position)

        until(has_arrived)
        self.rig.update(remove=["probe"])

    def cloud(self, things, name="post", stamp=None):
        q = np.array(self.measured.position[:7])
        T = POST if name == "post" else self.planner.kinematics.transform("tool", q) @ T_TOOL_WRIST
        message = image_cloud(CAMERA.see(T, [*ROOM, *FLOOR, *things, *arm_at(self.planner, q)], self.random), name)
        message.header.stamp = stamp or self.now()
        return message

    def show(self, message, topic=None):
        """Send one message, and wait until the node has it: the next request then sees it."""
        (topic := topic or self.topics[message.header.frame_id]).publish(message)
        assert topic.wait_for_all_acked()
        for _ in range(2):  # the node's executor takes all that is ready before it looks again
            self.rig.call("check_state")

    def is_free(self, q):
        answer = self.rig.call("check_state", state=state(q))
        assert answer.status.code in (Status.SUCCESS, Status.START_IN_COLLISION), answer.status
        return answer.status.code == Status.SUCCESS

    def place_cameras(self):
        poses = {"post": ("base", POST), "eye": ("tool", T_TOOL_WRIST)}
        poses = {name: (frame, komo.Pose.from_matrix(T)) for name, (frame, T) in poses.items()}
        self.rig.update(
            markers=[NamedPose(name=n, pose=at(p.position, f, p.orientation)) for n, (f, p) in poses.items()]
        )


@pytest.fixture(scope="module")
def _cell(planner, tmp_path_factory):
    (path := tmp_path_factory.mktemp("map") / "sensors_3d.yaml").write_text(yaml.safe_dump(SENSORS))
    with Domain() as domain:
        parameters = {"sensors_3d": path, "failure_folder": path.parent / "failures"}
        cell = Cell(Rig(domain, DEMO_ROBOT | PATIENT | parameters), planner)
        cell.failures = parameters["failure_folder"]
        yield cell


@pytest.fixture
def cell(_cell):
    _cell.measured.position[:7] = array.array("d", LEFT)
    with _cell.rig.publishing(_cell.measured):
        _cell.rig.await_state()
        _cell.move(LEFT)
        _cell.place_cameras()
        yield _cell
    _cell.rig.reset()


def part_at(planner, q):
    return komo.Obstacle("part", komo.Sphere(0.04), pose_at(planner, q))


def test_a_plan_avoids_what_was_seen_until_a_camera_sees_that_it_has_gone(cell, planner):
    until(lambda: "no cloud has come on /eye/points" in cell.readiness().message)
    cell.show(cell.cloud(solids(WALL)))
    assert cell.is_free(LEFT) and not cell.is_free(MIDDLE)
    screen = komo.Obstacle("screen", komo.Box((0.02, 0.6, 0.6)), komo.Pose((1.1, 0.4, 0.5)))
    for _ in range(4):
        cell.show(cell.cloud(solids(screen)))
    answer = expect(cell.rig.move(joint_goal=state(RIGHT)))
    assert Oracle(planner).clearance(dense(curve(answer.trajectory), count=200), WALLED) > 0

    expect(cell.rig.move(joint_goal=state(MIDDLE)), Status.GOAL_IN_COLLISION, MAP)
    saved = komo.load_problems(until(lambda: next(cell.failures.glob("*.yaml"), None)))
    assert MAP in planner.plan(saved.request(0)).message
    until(lambda: cell.show(cell.cloud([])) or cell.is_free(MIDDLE))


def test_a_late_cloud_of_the_wrist_counts_where_the_arm_was_and_stays_when_it_looks_away(cell, planner):
    lower = LEFT + np.array([0, 0.35, 0, 0, 0, -0.35, 0])
    cell.measured.header.stamp = then = cell.now()
    cell.move(LEFT + 1e-3)
    late = cell.cloud(solids(part_at(planner, lower)), "eye", then)
    cell.measured.header.stamp = Time()
    cell.move(RIGHT)
    cell.show(late)
    for _ in range(4):
        cell.show(cell.cloud([], "eye"))
    assert not cell.is_free(lower) and cell.is_free(lower * [-1, 1, 1, 1, 1, 1, 1])
    until(lambda: 0 < cell.count("map_cells") < 200)  # the floor is out of this camera's range

    late.header.stamp.sec -= 3600
    cell.show(late)
    until(lambda: "/eye/points: the cloud is stamped 3.6e+03 s in the past" in cell.readiness().message)


def test_an_object_hides_its_cells_and_takes_them_along_once_it_is_grasped(cell, planner):
    cell.show(cell.cloud(solids(part := part_at(planner, RIGHT))))
    before = cell.rig.call("check_state", state=state(RIGHT)).status
    assert MAP in before.message
    cell.rig.update(add=[obstacle(part)], allow=[Pair(first="part", second=f"{s}_finger") for s in ("left", "right")])
    assert MAP not in cell.rig.call("check_state", state=state(RIGHT)).status.message
    cell.rig.update(remove=["part"])
    assert not cell.is_free(RIGHT)

    cell.rig.update(add=[obstacle(part)])
    cell.move(RIGHT)
    cell.rig.update(attach=[Attachment(name="part", link="hand", touch_links=["left_finger", "right_finger"])])
    expect(cell.rig.move(joint_goal=state(LEFT)))
    cell.move(LEFT)
    cell.rig.update(remove=["part"])
    assert cell.is_free(RIGHT)


def test_an_object_that_is_attached_again_takes_no_cells_of_what_it_is_beside(cell, planner):
    cell.show(cell.cloud(solids(part_at(planner, RIGHT))))
    grip, far = [Attachment(name="pin", link="hand")], ball("pin", (0, 0, 3), 0.005)
    cell.rig.update(add=[far], attach=grip)
    cell.rig.update(add=[ball("pin", pose_at(planner, RIGHT).position, 0.035)], attach=grip)
    cell.rig.update(remove=["pin"])
    assert not cell.is_free(RIGHT)


def test_a_robot_that_is_moved_into_cells_can_leave_with_a_warning(cell, planner):
    cell.show(cell.cloud(solids(part_at(planner, RIGHT))))
    cell.move(RIGHT)
    answer = expect(cell.rig.call("check_state"))
    assert any("the map has cells that touch" in each for each in answer.status.warnings)
    cell.move(LEFT)
    assert not cell.is_free(RIGHT) and not cell.rig.call("check_state").status.warnings


def test_the_map_can_be_allowed_to_touch_and_be_emptied(cell):
    links = [link.name for link in cell.planner.robot.links]
    for empty in (
        lambda: cell.rig.update(remove=[MAP]),
        lambda: cell.rig.client.ask(Empty, "komo_planner/clear_octomap"),
    ):
        cell.show(cell.cloud(solids(WALL)))
        assert not cell.is_free(MIDDLE)
        empty()
        cell.show(cell.cloud([], "eye"))
        assert cell.is_free(MIDDLE)
    cell.rig.update(allow=[Pair(first=MAP, second=link) for link in links])
    cell.show(cell.cloud(solids(WALL)))
    assert cell.is_free(MIDDLE)
    cell.rig.update(Status.INVALID_REQUEST, "is taken", add=[ball(MAP, (2, 0, 0))])


def test_a_full_map_keeps_what_is_in_reach_or_says_that_it_could_not(cell):
    try:
        for most, is_enough in ((6000, True), (100, False)):
            assert cell.rig.set(map_max_cells=most).successful
            cell.show(cell.cloud(solids(WALL)))
            until(lambda most=most: cell.count("map_cells") == most)
            assert any("the map is full" in each for each in cell.rig.call("check_state").status.warnings) != is_enough
            assert not is_enough or not cell.is_free(MIDDLE)
        until(lambda: "the map is full" in cell.readiness().message and "the map is full" in cell.rig.planner.output())
    finally:
        cell.rig.set(map_max_cells=200_000)


def depth_image(depths, encoding):
    pixels = np.nan_to_num(1000 * depths).astype("<u2") if encoding == "16UC1" else depths.astype(">f4")
    image = Image(header=Header(frame_id="post"), height=CAMERA.height, width=CAMERA.width, encoding=encoding)
    image.step, image.is_bigendian, image.data = (
        pixels.strides[0],
        encoding != "16UC1",
        array.array("B", pixels.tobytes()),
    )
    k = [CAMERA.focal, 0, CAMERA.width / 2, 0, CAMERA.focal, CAMERA.height / 2, 0, 0, 1]
    return image, CameraInfo(height=CAMERA.height, width=CAMERA.width, k=np.array(k, float))


def test_depth_images_count_too(cell):
    depths = CAMERA.spoil(CAMERA.render(POST, solids(WALL)), cell.random)
    for encoding in ("16UC1", "32FC1"):
        image, info = depth_image(depths, encoding)
        np.testing.assert_allclose(image_points(image, info, 0.0), CAMERA.points(depths), atol=1e-3)
    images = cell.rig.client.publisher(Image, "/depth/image")
    cell.show(image, images)
    until(lambda: "no calibration has come on /depth/camera_info" in cell.readiness().message)
    cell.show(info, cell.rig.client.publisher(CameraInfo, "/depth/camera_info"))
    cell.show(image, images)
    assert not cell.is_free(MIDDLE)
    for field, value in (("encoding", "rgb8"), ("step", 4), ("height", 121), ("width", 80)):
        setattr(image := depth_image(depths, "16UC1")[0], field, value)
        with pytest.raises(komo.InvalidInput):
            image_points(image, info, 0.0)


def test_a_camera_keeps_to_its_rate_and_subsampling(cell):
    node, offered, sensor = cell.rig.client.node, [], Sensor("slow", "/slow", subsample=4, max_rate=1e-4)
    camera = wait(node.executor.create_task(Camera, node, sensor, lambda own: offered.append(own.take()[1])))
    topic = cell.rig.client.publisher(PointCloud2, "/slow")
    until(lambda: topic.publish(cell.cloud([])) or camera.clouds.received > 2)
    assert [each.shape for each in offered] == [(CAMERA.height // 4, CAMERA.width // 4, 3)]


def test_the_first_cloud_of_an_obstacle_stops_a_running_motion(domain, planner):
    rig = Rig(domain, DEMO_ROBOT | PATIENT | {"occupancy_map": True})
    _, states = rig.add_hardware()
    expect(rig.move(joint_goal=state(LEFT), execute=True))
    camera, topic = komo.Pose.from_matrix(POST), rig.client.publisher(PointCloud2, "komo_planner/point_cloud")
    rig.update(markers=[NamedPose(name="post", pose=at(camera.position, "base", camera.orientation))])
    message = image_cloud(CAMERA.see(POST, [*ROOM, *solids(part_at(planner, RIGHT))], np.random.default_rng(0)), "post")
    _, result = rig.client.send(swing(execute=True, velocity_scaling=0.05))
    until(lambda: states[-1].position[0] > LEFT[0] + 0.01)
    topic.publish(message)
    expect(wait(result).result, Status.EXECUTION_FAILED, MAP)
    assert states[-1].position[0] < RIGHT[0] - 0.05


def test_a_file_that_turns_no_camera_on_has_a_note(tmp_path):
    (path := tmp_path / "sensors_3d.yaml").write_text(yaml.safe_dump({"post": SENSORS["post"]}))
    assert "turns no camera on" in listed_sensors({"sensors_3d": str(path)}).notes[0]


@pytest.mark.parametrize("builds_map", [False, True])
def test_a_late_cloud_counts_where_a_driving_base_was_and_stays_there(domain, planner, tmp_path, builds_map):
    pytest.importorskip("moveit_msgs")
    topic_type = pytest.importorskip("tf2_msgs.msg").TFMessage
    joint = '<virtual_joint name="wheels" type="planar" parent_frame="odom" child_link="base"/></robot>'
    (srdf := tmp_path / "cart.srdf").write_text(Path(DEMO_ROBOT["srdf"]).read_text().replace("</robot>", joint))
    rig = Rig(domain, DEMO_ROBOT | PATIENT | {"srdf": srdf, "moveit_interface": True, "occupancy_map": builds_map})
    rig.add_hardware()
    tf, clouds = rig.client.publisher(topic_type, "/tf"), rig.client.publisher(PointCloud2, "komo_planner/point_cloud")

    def drive_to(x):
        placed = TransformStamped(child_frame_id="base")
        placed.header = Header(frame_id="odom", stamp=rig.client.node.get_clock().now().to_msg())
        placed.transform.translation.x = x
        tf.publish(topic_type(transforms=[placed]))
        assert tf.wait_for_all_acked()
        return placed.header.stamp

    then = drive_to(1.0)
    drive_to(2.0)
    message = image_cloud(planner.kinematics.transform("hand", RIGHT)[None, None, :3, 3], "base")
    message.header.stamp = then
    clouds.publish(message)
    until(lambda: rig.update().obstacles)
    expect(rig.call("check_state", state=state(RIGHT)))
    drive_to(1.0)
    until(lambda: rig.call("check_state", state=state(RIGHT)).status.code == Status.START_IN_COLLISION)
