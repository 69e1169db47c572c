"""The node's planning scene, and how updates and the cameras' clouds change it."""

import contextlib
import functools
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from komo_interfaces.msg import Attachment, NamedPose, Pair, SceneUpdate
from komo_interfaces.srv import UpdateScene
from std_srvs.srv import Empty

from komo_ros.collision.geometry.bvh_cache import begin_preparing, prepared
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.common import checks
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.shapes import Mesh, PointCloud, Pose
from komo_ros.description.xacro import resolve
from komo_ros.files.scenes import MeshFiles, load_scene
from komo_ros.occupancy.grid import MAP, OccupancyMap, transformed
from komo_ros.occupancy.mapping import DepthScan, compile_kernels
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.control.states import CurrentStateMonitor
from komo_ros.ros.scene.cameras import OWN_SENSOR, Camera, listed_sensors
from komo_ros.ros.scene.cloud_filter import SelfFilter
from komo_ros.ros.scene.inputs import DEPTH, Fill, SceneInputs
from komo_ros.ros.scene.occupancy import SceneMap
from komo_ros.ros.scene.update import CLOUD, SENSED, Frames, SceneEdit, Tf, pair, scene_of, things_of
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.path_check import slow_shapes, with_placeholders

if TYPE_CHECKING:
    from komo_ros.ros.moveit.extras import SceneExtras


def first_scene(settings: Settings, planner: Planner) -> Scene:
    """Return the scene that the parameters name, checked against the robot. Compile what its cameras will need."""
    scene = load_scene(resolve(settings["scene"], Path.cwd())) if settings["scene"] else Scene()
    for name in things_of(scene).keys() & SENSED:
        raise InvalidInput(f"the scene file cannot use the name '{name}', which is the point cloud's or the map's")
    planner.world(scene)
    if listed_sensors(settings).sensors or settings["occupancy_map"]:
        compile_kernels()
    return scene


def _attached(scene: Scene) -> set[str]:
    return {obstacle.name for obstacle in index_of(scene).held}


def _set_status(result: Result, response: Any) -> None:
    response.status = to_messages.status(result)


class SceneServer:
    """`scene` never changes: an update replaces it whole, so whoever holds one has a consistent snapshot.

    A large mesh or cloud joins it before it is prepared, so that no later update waits for that.
    """

    def __init__(
        self,
        node: Any,
        settings: Settings,
        planner: Planner,
        states: CurrentStateMonitor,
        scene: Scene,
        wake: Callable[[], None],
    ) -> None:
        self._logger, self._settings, self._planner, self._states = node.get_logger(), settings, planner, states
        self.tf, self.scene, self._allowed = Tf(node), scene, [pair(*names) for names in scene.allowed]
        self._lock, self._slow = threading.Lock(), set[Mesh | PointCloud]()
        self._filters: dict[str, SelfFilter] = {}  # of each sensor's last cloud
        self._hidden: dict[str, str] = {}  # for each, a warning if the padding around the robot hides something in it
        self._map, listed = SceneMap(), listed_sensors(settings)
        self._builds_map, self._resolution = bool(settings["occupancy_map"] or listed.sensors), listed.resolution
        self._previewed: tuple[Scene, object] | None = None  # and the last of the waiting updates that it shows
        self.extras: SceneExtras | None = None
        self.root_pose_at: Callable[[Any], Pose | None] = lambda stamp: None  # where a virtual joint had the root link
        self._clouds, self._preparing = WorkerThread("cloud", DEPTH, wake), WorkerThread("preparation", DEPTH, wake)
        self.inputs = SceneInputs(node, wake, self._preparing.catch_up)
        self.inputs.subscribe(
            SceneUpdate, "~/scene_update", self._update, lambda update, edit: edit.apply(update, None)
        )
        self.cameras = [Camera(node, sensor, self._on_cloud) for sensor in (OWN_SENSOR, *listed.sensors)]
        self.inputs.serve(
            UpdateScene, "~/update_scene", self._serve, lambda asked, edit: edit.apply(asked.update, None), _set_status
        )
        if self._builds_map:
            self.offer_clearing("~/clear_octomap")
        for note in listed.notes:
            self._logger.warning(note)
        if listed.sensors and listed.frame not in ("", root := planner.robot.links[0].name):
            self._logger.warning(f"octomap_frame is not used: the map is fixed to '{root}' or its virtual joint")

    def offer_clearing(self, name: str) -> None:
        """Offer a service that empties the map, in its turn among the updates."""

        def clear(request: Any) -> Fill:
            with self.editing() as edit:
                edit.map = OccupancyMap()
            return lambda response: None

        def refuse(result: Result, response: Any) -> None:
            self._logger.error(f"{name} failed: {result.message}")

        self.inputs.serve(Empty, name, clear, lambda request, edit: None, refuse)

    def snapshot(self) -> Scene:
        """Return the scene with every update and cloud that has arrived, and all its shapes prepared. It may block."""
        self.inputs.catch_up()
        self._clouds.catch_up()
        if self._map.is_outdated(self._states.last()):
            with self._lock:
                self._commit(self.scene)
        self._preparing.catch_up()
        index_of(scene := self.scene).prepare()
        return scene

    def current_and_pending(self) -> tuple[Scene, Scene]:
        """Return at once the scene, and what the updates that wait behind a mesh file will make of it.

        Mostly the two are the same. Their large shapes may not be prepared yet.
        """
        self.inputs.in_order.catch_up_on_topics()  # the executor may be decoding a large request
        if (previewed := self._previewed) and previewed[1] in self.inputs.waiting.copy():
            return self.scene, previewed[0]
        return (scene := self.scene), scene

    def _usable(self, scene: Scene) -> set[Mesh | PointCloud]:
        """Refuse what no plan could use. Prepare the small shapes, and return the others."""
        slow = slow_shapes(scene.obstacles)
        self._planner.world(with_placeholders(scene, slow))
        return slow

    def _commit(
        self, scene: Scene, changed: SceneMap | None = None, allowed: list[tuple[str, str]] | None = None
    ) -> Scene:
        """Make a scene the node's, with the map in it. The map and the allowed pairs stay unless they are given."""
        allowed = self._allowed if allowed is None else allowed
        shown, scene = (changed or self._map).shown_in(self._planner, scene, self._states.last(), self.scene, allowed)
        slow = self._usable(scene)
        new = slow - self._slow
        if meshes := [o.name for o in scene.obstacles if isinstance(o.shape, Mesh) and o.shape in new] if new else []:
            self._preparing.submit(lambda: self._prepare(meshes))
        for cloud in (shape for shape in new if isinstance(shape, PointCloud)):
            begin_preparing(cloud)  # nothing waits for it, so the work ends when the next cloud comes
        if shown.is_worse_than(self._map):
            self._logger.warning(shown.warning())
        self.scene, self._slow, self._map, self._allowed = scene, slow, shown, allowed
        return scene

    def _prepare(self, names: list[str]) -> None:
        """Prepare some large meshes. Only then can the cloud's points on them be found."""
        with self._lock:  # the update that brought them may not have ended yet
            scene = self.scene
        self._planner.world(scene)
        with self.editing() as edit:
            edit.placed = [name for name in names if isinstance(edit.things.get(name), Obstacle)]

    def _begin_edit(self) -> SceneEdit:
        kinematics = self._planner.kinematics
        return SceneEdit(kinematics, self.tf, self._states.positions, self.scene, self._allowed, self.extras)

    def _preview(self, edit: SceneEdit, shown: set[object]) -> None:
        if waiting := [preview for preview in self.inputs.waiting.copy() if preview not in shown]:
            for preview in waiting:
                with contextlib.suppress(Exception):  # it is refused, if at all, when its turn comes
                    preview(edit)
            shown.update(waiting)
            with contextlib.suppress(Exception):
                self._usable(scene := scene_of(edit.things, edit.allowed, edit.link_padding))
                self._previewed = scene, waiting[-1]

    def _read_files(self, messages: Sequence[Any]) -> MeshFiles:
        """Read the mesh files that obstacles name. Meanwhile show a moving robot the updates that have to wait."""
        meshes = from_messages.mesh_files()
        if self._previewed and self._previewed[1] not in self.inputs.waiting.copy():
            self._previewed = None

        def read() -> None:
            for message in (each for each in messages if each.mesh_uri):
                with checks.prefixed(f"obstacle '{message.name}'"):
                    from_messages.shape(message, meshes)

        if any(message.mesh_uri for message in messages):
            with ThreadPoolExecutor(1, "mesh-files") as reader:
                reading, edit, shown = reader.submit(read), self._begin_edit(), set[object]()
                while wait([reading], TUNING.pending_poll_period).not_done:
                    self._preview(edit, shown)
                reading.result()
        return meshes

    def _update(self, update: Any) -> None:
        if update != SceneUpdate():
            meshes = self._read_files(update.add)
            with self.editing() as edit:
                edit.apply(update, meshes)

    @contextlib.contextmanager
    def editing(self) -> Iterator[SceneEdit]:
        """Give a copy of the scene to change, which replaces it unless the block raises. It may block."""
        with self._lock:
            edit, before = self._begin_edit(), self.scene
            yield edit
            seen, cloud = self._filters.get(OWN_SENSOR.name), edit.things.get(CLOUD)
            if seen and edit.placed and isinstance(cloud, Obstacle):
                del edit.things[CLOUD]
                edit.things.update(seen.less(cloud, edit.in_root(edit.placed)))
            memory = self._map.memory.moved(edit.map_shift) if edit.map_shift else self._map.memory
            changed = self._map._replace(memory=memory.replaced_by(edit.map) if edit.map else memory)
            scene = self._commit(scene_of(edit.things, edit.allowed, edit.link_padding), changed, list(edit.allowed))
            self.extras = edit.extras
            if edit.map if self._builds_map else edit.drops_cloud:
                self._filters, self._hidden = {}, {}
            if self._filters and (grasped := _attached(scene) - (_attached(before) - set(edit.placed))):
                with contextlib.suppress(Failure):  # with no state, nothing says where they are
                    self._warn_of(scene, edit.in_root(grasped).obstacles)

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more. It may block."""
        with self._lock:
            held = _attached(self._commit(changed(before := self.scene)))
            self._warn_of(before, [each for each in before.obstacles if each.name in held and not each.link])

    def _serve(self, request: Any) -> Fill:
        self._update(request.update)
        return functools.partial(self._listing, self.scene, self._allowed)

    def _listing(self, scene: Scene, allowed: list[tuple[str, str]], response: Any) -> None:
        obstacles, markers = scene.obstacles, scene.markers
        response.obstacles = [to_messages.obstacle(each, self._planner.robot.links[0].name) for each in obstacles]
        response.attached = [
            Attachment(name=o.name, link=o.link, touch_links=list(o.touch_links)) for o in obstacles if o.link
        ]
        response.markers = [NamedPose(name=m.name, pose=to_messages.stamped(m.pose, m.parent)) for m in markers]
        response.allowed = [Pair(first=first, second=second) for first, second in allowed]
        _set_status(Result(status=Status.SUCCESS, message=f"the scene has {len(obstacles)} obstacle(s)"), response)

    def _warn_of(self, scene: Scene, grasped: Sequence[Obstacle]) -> None:
        for name, seen in self._filters.items():
            self._warn(name, seen.warning(scene, grasped))

    def cloud_warning_for(self, names: Collection[str]) -> str:
        """Return a warning if the padding of fixed obstacles, which are to be grasped, hides something in a cloud."""
        scene = self.scene
        grasped = [each for each in scene.obstacles if each.name in names and not each.link]
        return next(filter(None, (seen.warning(scene, grasped) for seen in self._filters.values())), "")

    def _warn(self, sensor: str, warning: str) -> None:
        if warning:
            self._hidden = self._hidden | {sensor: warning}
            self._logger.warning(warning, throttle_duration_sec=10.0)

    def warnings(self) -> tuple[str, ...]:
        """Return what the cameras have seen, but no plan avoids."""
        return tuple(filter(None, dict.fromkeys([*self._hidden.values(), self._map.warning()])))

    def faults(self) -> dict[str, str]:
        """Return what is wrong with each input, or nothing."""
        faults = dict(self.inputs.faults)
        for camera in self.cameras:
            topic = camera.sensor.topic.removeprefix("~/")
            faults[topic] = faults.get(topic) or camera.fault(self._settings["cloud_timeout"])
        return faults | {"cloud_padding": "; ".join(self._hidden.values()), "occupancy_map": self._map.warning()}

    def facts(self) -> dict[str, int]:
        """Return the counts that the diagnostics show."""
        return {
            "obstacles": len(self.scene.obstacles),
            "clouds_received": sum(camera.clouds.received for camera in self.cameras),
            "clouds_lost": sum(camera.clouds.lost for camera in self.cameras),
            "map_cells": len(self._map.memory.cells),
        }

    def _on_cloud(self, camera: Camera) -> None:
        self._clouds.submit(lambda: self.inputs.report(camera.sensor.topic, lambda: self._take_cloud(camera)))

    def _state_at(self, stamp: float) -> dict[str, float]:
        """Return the state that a cloud saw. A map would keep a misplaced cloud, so it takes none that may be."""
        state, age, most = self._states.positions(stamp), self._states.now() - stamp, self._settings["state_timeout"]
        if self._builds_map and stamp and abs(age) > most:
            now, tolerance = self._states.positions(), self._settings["arrival_tolerance"]
            others = state, self._states.positions(self._states.now() - most)
            if any(abs(now[name] - value) > tolerance for other in others for name, value in other.items()):
                raise InvalidInput(
                    f"the cloud is stamped {abs(age):.3g} s in the {'past' if age > 0 else 'future'}, which is over "
                    "state_timeout, and the robot has moved; check use_sim_time and the clocks"
                )
        return state

    def _take_cloud(self, camera: Camera) -> None:
        (header, points), sensor, settings = camera.take(), camera.sensor, self._settings
        if not points.size:
            if not self._builds_map:
                self._set_cloud({}, None, self.scene, None)
            return
        state, known = self._state_at(from_messages.seconds(header.stamp)), self.scene
        T = Frames(self._planner.kinematics, self.tf.lookup, things_of(known), lambda: state).transform(header)
        size, root = self._resolution or settings["cloud_resolution"], self.root_pose_at(header.stamp)
        padding = settings["cloud_padding"] if sensor.padding is None else sensor.padding
        if self._builds_map:
            scan = DepthScan(points, T, sensor.max_range or settings["map_max_range"], padding)
            seen = self._add_to_map(sensor.name, scan, state, root, size)
        else:
            with np.errstate(invalid="ignore", over="ignore"):  # a sensor marks a missing point as NaN or infinite
                points = transformed(T, points.reshape(-1, 3))
            seen = SelfFilter(self._planner, size, padding, state, points)
            self._set_cloud(seen.cloud(points, known), seen, known, root)
        self._look_beside_robot(sensor.name, seen)

    def _in_scene(self, root: Pose | None) -> Pose:
        """Return an earlier pose of a driving robot's root link, from where the scene has that link."""
        if root is None or self.extras is None:
            return Pose()
        return Pose.from_matrix(np.linalg.inv(self.extras.root_pose.matrix) @ root.matrix)

    def _set_cloud(self, cloud: dict[str, Obstacle], seen: SelfFilter | None, known: Scene, root: Pose | None) -> None:
        with self._lock:
            if seen and cloud and self.scene is not known:
                cloud = seen.less(cloud[CLOUD], self.scene)  # an update came meanwhile
            cloud = {name: replace(each, pose=self._in_scene(root)) for name, each in cloud.items()}
            others = {name: thing for name, thing in things_of(self.scene).items() if name != CLOUD}
            self._commit(scene_of({**others, **cloud}, self._allowed, self.scene.link_padding))
            self._filters, self._hidden = ({OWN_SENSOR.name: seen}, self._hidden) if seen else ({}, {})

    def _add_to_map(
        self, sensor: str, scan: DepthScan, state: Mapping[str, float], root: Pose | None, size: float
    ) -> SelfFilter:
        with self._lock:
            most = self._settings["map_max_cells"]
            changed, sample = self._map.with_scan(
                self._planner, self.scene, state, self._in_scene(root), scan, size, most
            )
            scene = self._commit(self.scene, changed)
            seen = SelfFilter(self._planner, changed.memory.resolution, scan.padding, state, sample)
            self._filters = self._filters | {sensor: seen}
        for cells in (o.shape for o in scene.obstacles if o.name == MAP and isinstance(o.shape, PointCloud)):
            prepared(cells)  # or a large map would start more trees than are finished
        return seen

    def _look_beside_robot(self, sensor: str, seen: SelfFilter) -> None:
        """Find out whether the padding hides something in a sensor's last cloud."""
        earlier = self._hidden.get(sensor)
        warning = seen.warning(self.scene)
        with self._lock:
            if warning and self._filters.get(sensor) is seen:
                self._warn(sensor, warning)
            elif self._hidden.get(sensor) is earlier:  # or an update has found something in this cloud meanwhile
                self._hidden = {name: each for name, each in self._hidden.items() if name != sensor}
