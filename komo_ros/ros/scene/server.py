"""The node's scene, and the service and topics that change it."""

import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from komo_interfaces.msg import Attachment, NamedPose, Pair, SceneUpdate
from komo_interfaces.srv import UpdateScene
from rclpy.callback_groups import ReentrantCallbackGroup

from komo_ros.collision.cloud_filter import cell_centers, near_known
from komo_ros.collision.geometry.preparation import prepared
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.resources import resolve
from komo_ros.description.shapes import PointCloud
from komo_ros.files.scene_file import load_scene
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Result, failed
from komo_ros.ros import from_messages, to_messages
from komo_ros.ros.controllers.measured import Measured
from komo_ros.ros.runtime.lanes import Lane
from komo_ros.ros.runtime.settings import Settings
from komo_ros.ros.scene.clouds import CloudTopic
from komo_ros.ros.scene.edit import CLOUD, SceneEdit, scene_of, things_of
from komo_ros.ros.scene.frames import Frames, Tf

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
        self._lock, self._seen_from = threading.Lock(), dict[str, float]()  # the state at which the cloud was taken
        self.updates, self._clouds = Lane("scene", _MOST_WAITING, wake), Lane("cloud", 1, wake)
        node.create_subscription(SceneUpdate, "~/scene_update", self._on_update, _MOST_WAITING)
        self.clouds = CloudTopic(node, self._on_cloud)
        node.create_service(UpdateScene, "~/update_scene", self._serve, callback_group=ReentrantCallbackGroup())

    def snapshot(self) -> Scene:
        """Return the scene with every update and cloud that has been received. It may block."""
        self.updates.catch_up()
        self._clouds.catch_up()
        return self.scene

    def _commit(self, scene: Scene) -> Scene:
        self._planner.world(scene)  # prepares the shapes, and refuses what no plan could use
        self.scene = scene
        return scene

    def _update(self, update: Any) -> Scene:
        return self.scene if update == SceneUpdate() else self.edit(lambda edit: edit.apply(update))

    def edit(self, apply: Callable[[SceneEdit], Sequence[str]]) -> Scene:
        """Change the scene, whole or not at all. `apply` returns the obstacles that it added or moved. It may block."""
        with self._lock:
            edit = SceneEdit(self._planner.kinematics, self.tf, self._measured.positions, self.scene, self._allowed)
            placed = apply(edit)
            if isinstance(cloud := getattr(edit.things.get(CLOUD), "shape", None), PointCloud) and placed:
                del edit.things[CLOUD]
                edit.things.update(self._unexplained(cloud.points, cloud.radius, edit.placed(placed), self._seen_from))
            scene, self._allowed = self._commit(scene_of(edit.things, edit.allowed)), list(edit.allowed)
        return scene

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one with the same things in it. It may block."""
        with self._lock:
            self._commit(changed(self.scene))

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
            await self.updates.run(lambda: self._listing(self._update(request.update), response))
            result = Result(status=Status.SUCCESS, message=f"the scene has {len(response.obstacles)} obstacle(s)")
        except Exception as error:
            result = failed(error)
        response.status = to_messages.status(result)
        return response

    def _reporting(self, name: str, work: Callable[[], object]) -> None:
        """A topic cannot answer, so a refusal goes to the log and to the diagnostics."""
        topic = name.removeprefix("~/")
        try:
            work()
            self.faults[topic] = ""
        except Exception as error:
            self.faults[topic] = failed(error).message
            self._logger.error(f"a message on {name} was refused: {self.faults[topic]}", throttle_duration_sec=1.0)

    def hear(self, name: str, work: Callable[[], object]) -> None:
        """Queue what a message on the topic `name` asks for."""
        try:
            self.updates.submit(lambda: self._reporting(name, work))
        except Failure as error:
            self.faults[name.removeprefix("~/")] = str(error)
            self._logger.error(f"a message on {name} was dropped: {error}")

    def _on_update(self, update: Any) -> None:
        self.hear("~/scene_update", lambda: self._update(update))

    def _on_cloud(self) -> None:
        if len(self._clouds) < 2:  # or the job that waits will take this one
            self._clouds.submit(lambda: self._reporting("~/point_cloud", lambda: self._take_cloud(self.clouds.latest)))

    def _unexplained(
        self, points: Array, radius: float, known: Scene, state: Mapping[str, float]
    ) -> dict[str, Obstacle]:
        """Return, by its name, the cloud of the points that are neither on the robot nor on a known object, if any."""
        if len(points):
            q, outside = split_values(self._planner.kinematics, state, "the state")
            world = self._planner.world(known, outside)
            points = points[~near_known(world, q, points, radius + self._settings["cloud_padding"])]
        if not len(points):
            return {}
        prepared(shape := PointCloud(points, radius))
        return {CLOUD: Obstacle(CLOUD, shape)}

    def _take_cloud(self, message: Any) -> None:
        size, points, known = self._settings["cloud_resolution"], from_messages.cloud_points(message), self.scene
        state, radius = dict[str, float](), size * 3**0.5 / 2
        if len(points):
            state = self._measured.positions(from_messages.seconds(message.header.stamp))
            T = Frames(self._planner.kinematics, self.tf, things_of(known), lambda: state).transform(message.header)
            with np.errstate(invalid="ignore", over="ignore"):  # a sensor marks a missing point as NaN or infinite
                points = cell_centers(points @ T[:3, :3].T + T[:3, 3], size)
        cloud = self._unexplained(points, radius, known, state)
        with self._lock:
            if self.scene is not known and cloud and isinstance(shape := cloud[CLOUD].shape, PointCloud):
                cloud = self._unexplained(shape.points, radius, self.scene, state)  # an update came meanwhile
            others = {name: thing for name, thing in things_of(self.scene).items() if name != CLOUD}
            self._commit(scene_of({**others, **cloud}, self._allowed))
            self._seen_from = state
