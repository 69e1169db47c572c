"""The node's planning scene, and the self-filter, which drops the points of a cloud that lie on what is known."""

import contextlib
import functools
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from komo_interfaces.msg import Attachment, NamedPose, Pair, SceneUpdate
from komo_interfaces.srv import UpdateScene

from komo_ros.collision.geometry.bvh_cache import begin_preparing, prepared
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.collision.self_filter import cell_centers, cell_radius, hiding_something, near_known
from komo_ros.collision.world import CollisionWorld
from komo_ros.common import checks
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.description.xacro import resolve
from komo_ros.files.scenes import MeshFiles, load_scene
from komo_ros.planning.base.context import split_values
from komo_ros.planning.base.request import Result
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.control.states import CurrentStateMonitor
from komo_ros.ros.scene.inputs import DEPTH, CloudTopic, Fill, SceneInputs
from komo_ros.ros.scene.update import CLOUD, Frames, SceneEdit, Tf, pair, scene_of, things_of
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.path_check import slow_shapes, with_placeholders
from komo_ros.supervisor.tuning import TUNING as SUPERVISOR

if TYPE_CHECKING:
    from komo_ros.ros.moveit.extras import SceneExtras


class SelfFilter:
    """The filter of one cloud: the sensor's `points` in the root frame, seen while the robot was at `state`.

    It waits for no large mesh. The points on one stay until it is prepared, and the filter is asked again.
    """

    def __init__(self, planner: Planner, settings: Settings, state: Mapping[str, float], points: Array) -> None:
        self._planner, self._settings, self._size = planner, settings, settings["cloud_resolution"]
        self._q, self._locked = split_values(planner.kinematics, state, "the state")
        self._sample = points[:: len(points) // TUNING.cloud_sample + 1].copy()

    def _world(self, known: Scene) -> CollisionWorld:
        return self._planner.world(with_placeholders(known, slow_shapes(known.obstacles)), self._locked)

    def _reach(self) -> float:
        return float(cell_radius(self._size) + self._settings["cloud_padding"])

    def _kept(self, centers: Array, known: Scene) -> Array:
        return centers[~near_known(self._world(known), self._q, centers, self._reach())]

    def _obstacle(self, centers: Array) -> dict[str, Obstacle]:
        if not len(centers):
            return {}
        shape = PointCloud(centers, cell_radius(self._size))
        if len(centers) <= SUPERVISOR.quick_shape_size:
            prepared(shape)
        return {CLOUD: Obstacle(CLOUD, shape)}

    def cloud(self, points: Array, known: Scene) -> dict[str, Obstacle]:
        """Return, by its name, the cloud of the cells that are neither on the robot nor on a known object, if any."""
        return self._obstacle(self._kept(cell_centers(points, self._size), known))

    def less(self, cloud: Obstacle, known: Scene) -> dict[str, Obstacle]:
        """Return that cloud likewise, less its cells on more objects."""
        assert isinstance(cloud.shape, PointCloud)
        kept = self._kept(cloud.shape.points, known)
        return {CLOUD: cloud} if len(kept) == len(cloud.shape.points) else self._obstacle(kept)

    def warning(self, scene: Scene, grasped: Sequence[Obstacle] | None = None) -> str:
        """Return a warning if something is hidden beside the robot and its load, or beside objects `grasped` later.

        Those are given in the root frame. What lies against other obstacles is hidden too, but nothing need go there.
        """
        if grasped is not None and not grasped:
            return ""
        world = self._world(scene)
        if grasped is None:
            moving = [part for part in world.robot_shapes(self._q) if world.kinematic_tree.placements[part[0]].body]
            groups = [[part for part in moving if world.is_link(part[0]) == is_link] for is_link in (False, True)]
        else:
            slow = slow_shapes(grasped)
            groups = [[(o.name, Placed(o.shape, o.pose.matrix)) for o in grasped if o.shape not in slow]]
        for parts in groups:
            if name := hiding_something(
                world, self._q, parts, self._sample, self._size, self._settings["cloud_padding"]
            ):
                return (
                    f"the cloud shows something beside '{name}' that no plan avoids, since the cells within "
                    f"{1e3 * self._reach():.0f} mm of '{name}' are dropped; add it as an obstacle, or lower "
                    "cloud_padding and cloud_resolution"
                )
        return ""


def first_scene(settings: Settings, planner: Planner) -> Scene:
    """Return the scene that the parameters name, checked against the robot."""
    scene = load_scene(resolve(settings["scene"], Path.cwd())) if settings["scene"] else Scene()
    if CLOUD in things_of(scene):
        raise InvalidInput(f"the scene file cannot use the name '{CLOUD}', which is the point cloud's")
    planner.world(scene)
    return scene


def _attached(scene: Scene) -> set[str]:
    return {obstacle.name for obstacle in index_of(scene).held}


def _set_status(result: Result, response: Any) -> None:
    response.status = to_messages.status(result)


class SceneServer:
    """`scene` never changes: an update replaces it whole, so whoever holds one has a consistent snapshot.

    A large mesh or cloud joins it before it is prepared, so that no later update waits for that.
    `cloud_warning` says that the padding around the robot, or what it holds, hides something in the present cloud.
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
        self._filter: SelfFilter | None = None  # of the present cloud
        self._previewed: tuple[Scene, object] | None = None  # and the last of the waiting updates that it shows
        self.extras: SceneExtras | None = None
        self.cloud_warning = ""
        self._clouds, self._preparing = WorkerThread("cloud", 1, wake), WorkerThread("preparation", DEPTH, wake)
        self.inputs = SceneInputs(node, wake, self._preparing.catch_up)
        self.inputs.subscribe(
            SceneUpdate, "~/scene_update", self._update, lambda update, edit: edit.apply(update, None)
        )
        self.clouds = CloudTopic(node, self._on_cloud)
        self.inputs.serve(
            UpdateScene, "~/update_scene", self._serve, lambda asked, edit: edit.apply(asked.update, None), _set_status
        )

    def snapshot(self) -> Scene:
        """Return the scene with every update and cloud that has arrived, and all its shapes prepared. It may block."""
        self.inputs.catch_up()
        self._clouds.catch_up()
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

    def _commit(self, scene: Scene) -> Scene:
        slow = self._usable(scene)
        new = slow - self._slow
        if meshes := [o.name for o in scene.obstacles if isinstance(o.shape, Mesh) and o.shape in new] if new else []:
            self._preparing.submit(lambda: self._prepare(meshes))
        for cloud in (shape for shape in new if isinstance(shape, PointCloud)):
            begin_preparing(cloud)  # nothing waits for it, so the work ends when the next cloud comes
        self.scene, self._slow = scene, slow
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
            if self._filter and edit.placed and isinstance(cloud := edit.things.get(CLOUD), Obstacle):
                del edit.things[CLOUD]
                edit.things.update(self._filter.less(cloud, edit.in_root(edit.placed)))
            scene = self._commit(scene_of(edit.things, edit.allowed, edit.link_padding))
            self._allowed, self.extras = list(edit.allowed), edit.extras
            if edit.drops_cloud:
                self._filter, self.cloud_warning = None, ""
            if self._filter and (grasped := _attached(scene) - (_attached(before) - set(edit.placed))):
                with contextlib.suppress(Failure):  # with no state, nothing says where they are
                    self._warn(self._filter.warning(scene, edit.in_root(grasped).obstacles))

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more. It may block."""
        with self._lock:
            self._warn(self.cloud_warning_for(_attached(self._commit(changed(before := self.scene))), before))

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

    def cloud_warning_for(self, names: Collection[str], scene: Scene | None = None) -> str:
        """Return a warning if the padding of fixed obstacles, which are to be grasped, hides something in the cloud."""
        scene, seen = scene or self.scene, self._filter
        return seen.warning(scene, [o for o in scene.obstacles if o.name in names and not o.link]) if seen else ""

    def _warn(self, warning: str) -> None:
        if warning:
            self.cloud_warning = warning
            self._logger.warning(warning, throttle_duration_sec=10.0)

    def _on_cloud(self) -> None:
        if len(self._clouds) < 2:  # or the job that waits will take this one
            self._clouds.submit(
                lambda: self.inputs.report("~/point_cloud", lambda: self._take_cloud(self.clouds.latest))
            )

    def _take_cloud(self, message: Any) -> None:
        points, known, seen = from_messages.cloud_points(message), self.scene, None
        if len(points):
            state = self._states.positions(from_messages.seconds(message.header.stamp))
            T = Frames(self._planner.kinematics, self.tf.lookup, things_of(known), lambda: state).transform(
                message.header
            )
            with np.errstate(invalid="ignore", over="ignore"):  # a sensor marks a missing point as NaN or infinite
                points = points @ T[:3, :3].T + T[:3, 3]
            seen = SelfFilter(self._planner, self._settings, state, points)
        cloud = seen.cloud(points, known) if seen else {}
        with self._lock:
            if seen and cloud and self.scene is not known:
                cloud = seen.less(cloud[CLOUD], self.scene)  # an update came meanwhile
            others = {name: thing for name, thing in things_of(self.scene).items() if name != CLOUD}
            scene = self._commit(scene_of({**others, **cloud}, self._allowed, self.scene.link_padding))
            self._filter, earlier = seen, self.cloud_warning
        warning = seen.warning(scene) if seen else ""
        with self._lock:
            if warning and self._filter is seen:
                self._warn(warning)
            elif self.cloud_warning is earlier:  # or an update has found something in this cloud meanwhile
                self.cloud_warning = ""
