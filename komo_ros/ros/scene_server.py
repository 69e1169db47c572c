"""The node's scene, and the service and topics that change it."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from komo_interfaces.msg import Attachment, NamedPose, Pair, SceneUpdate
from komo_interfaces.srv import UpdateScene
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from komo_ros.collision.cloud_filter import cell_centers, near_known
from komo_ros.collision.geometry.preparation import prepared
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.resources import resolve
from komo_ros.description.shapes import PointCloud
from komo_ros.files.scene_file import load_scene
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Result, failed
from komo_ros.ros import from_messages, to_messages
from komo_ros.ros.frames import Frames, Tf
from komo_ros.ros.lanes import Lane
from komo_ros.ros.measured import Measured
from komo_ros.ros.scene_edit import CLOUD, SceneEdit, scene_of, things_of
from komo_ros.ros.settings import Settings

_MOST_WAITING = 1000


def first_scene(settings: Settings, planner: Planner) -> Scene:
    """Return the scene that the parameters name, checked against the robot."""
    scene = load_scene(resolve(settings["scene"], Path.cwd())) if settings["scene"] else Scene()
    if CLOUD in things_of(scene):
        raise InvalidInput(f"the scene file cannot use the name '{CLOUD}', which is the point cloud's")
    planner.world(scene)
    return scene


class SceneServer:
    """`scene` never changes: an update replaces it whole, so whoever holds one has a consistent snapshot."""

    def __init__(
        self,
        node: Any,
        settings: Settings,
        planner: Planner,
        measured: Measured,
        scene: Scene,
        wake: Callable[[], None],
    ) -> None:
        self._logger, self._settings, self._planner, self._measured = node.get_logger(), settings, planner, measured
        self.tf, self.scene, self._allowed = Tf(node), scene, [(min(pair), max(pair)) for pair in scene.allowed]
        self.faults = {"scene_update": "", "point_cloud": ""}  # why each topic's last message was refused
        self._lock, self._latest_cloud = threading.Lock(), None
        self._updates, self._clouds = Lane("scene", _MOST_WAITING, wake), Lane("cloud", 1, wake)
        node.create_subscription(SceneUpdate, "~/scene_update", self._on_update, _MOST_WAITING)
        node.create_subscription(
            PointCloud2, "~/point_cloud", self._on_cloud, QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        )
        node.create_service(UpdateScene, "~/update_scene", self._serve, callback_group=ReentrantCallbackGroup())

    def snapshot(self) -> Scene:
        """Return the scene with every update and cloud that has been received. It may block."""
        self._updates.catch_up()
        self._clouds.catch_up()
        return self.scene

    def _commit(self, scene: Scene) -> Scene:
        self._planner.world(scene)  # prepares the shapes, and refuses what no plan could use
        self.scene = scene
        return scene

    def _update(self, update: Any) -> Scene:
        if update == SceneUpdate():
            return self.scene
        with self._lock:
            edit = SceneEdit(self._planner.kinematics, self.tf, self._measured.positions, self.scene, self._allowed)
            edit.apply(update)
            scene, self._allowed = self._commit(scene_of(edit.things, edit.allowed)), list(edit.allowed)
        return scene

    def _listing(self, scene: Scene, response: Any) -> None:
        response.obstacles = [
            to_messages.obstacle(obstacle, self._planner.robot.links[0].name) for obstacle in scene.obstacles
        ]
        response.attached = [
            Attachment(name=o.name, link=o.link, touch_links=list(o.touch_links)) for o in scene.obstacles if o.link
        ]
        response.markers = [NamedPose(name=m.name, pose=to_messages.stamped(m.pose, m.parent)) for m in scene.markers]
        response.allowed = [Pair(first=first, second=second) for first, second in self._allowed]

    async def _serve(self, request: Any, response: Any) -> Any:
        try:
            await self._updates.run(lambda: self._listing(self._update(request.update), response))
            result = Result(status=Status.SUCCESS, message=f"the scene has {len(response.obstacles)} obstacle(s)")
        except Exception as error:
            result = failed(error)
        response.status = to_messages.status(result)
        return response

    def _reporting(self, topic: str, work: Callable[[], object]) -> None:
        """A topic cannot answer, so a refusal goes to the log and to the diagnostics."""
        try:
            work()
            self.faults[topic] = ""
        except Exception as error:
            self.faults[topic] = failed(error).message
            self._logger.error(f"a message on ~/{topic} was refused: {self.faults[topic]}", throttle_duration_sec=1.0)

    def _on_update(self, update: Any) -> None:
        try:
            self._updates.submit(lambda: self._reporting("scene_update", lambda: self._update(update)))
        except Failure as error:
            self.faults["scene_update"] = str(error)
            self._logger.error(f"a message on ~/scene_update was dropped: {error}")

    def _on_cloud(self, message: Any) -> None:
        self._latest_cloud = message
        if len(self._clouds) < 2:  # or the job that waits will take this one
            self._clouds.submit(lambda: self._reporting("point_cloud", lambda: self._take_cloud(self._latest_cloud)))

    def _take_cloud(self, message: Any) -> None:
        size, padding, planner = self._settings["cloud_resolution"], self._settings["cloud_padding"], self._planner
        points, radius, cloud = from_messages.cloud_points(message), size * 3**0.5 / 2, {}
        if len(points):
            state, scene = self._measured.positions(from_messages.seconds(message.header.stamp)), self.scene
            T = Frames(planner.kinematics, self.tf, things_of(scene), lambda: state).transform(message.header)
            points = cell_centers(points[np.isfinite(points).all(axis=1)] @ T[:3, :3].T + T[:3, 3], size)
            q, outside = split_values(planner.kinematics, state, "the state")
            points = points[~near_known(planner.world(scene, outside), q, points, radius + padding)]
        if len(points):
            prepared(shape := PointCloud(points, radius))
            cloud = {CLOUD: Obstacle(CLOUD, shape)}
        with self._lock:
            others = {name: thing for name, thing in things_of(self.scene).items() if name != CLOUD}
            self._commit(scene_of({**others, **cloud}, self._allowed))
