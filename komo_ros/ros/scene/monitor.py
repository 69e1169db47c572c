"""The node's planning scene, and the topics and services that change it, whose messages share one queue."""

import contextlib
import functools
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from komo_interfaces.msg import Attachment, NamedPose, Pair, SceneUpdate
from komo_interfaces.srv import UpdateScene

from komo_ros.collision.geometry.bvh_cache import begin_preparing
from komo_ros.collision.scene import Marker, Obstacle, Scene, index_of
from komo_ros.common.errors import Failure, InvalidInput, Status
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.description.xacro import resolve
from komo_ros.files.scenes import MeshFiles, load_scene
from komo_ros.planning.base.request import Result, failed
from komo_ros.planning.planner import Planner
from komo_ros.ros.base import from_messages, to_messages
from komo_ros.ros.base.cdr import decoded
from komo_ros.ros.base.in_order import DEPTH, InOrder
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.workers import WorkerThread
from komo_ros.ros.control.state_monitor import CurrentStateMonitor
from komo_ros.ros.scene.clouds import CloudTopic, SelfFilter
from komo_ros.ros.scene.update import CLOUD, Frames, SceneEdit, Tf, scene_of, things_of
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.stand_ins import slow_shapes, with_placeholders

if TYPE_CHECKING:
    from komo_ros.ros.moveit.acm import SceneExtras


Preview = Callable[[Any, SceneEdit], object]  # makes a message's changes in a scratch copy, quickly, and nowhere else
Fill = Callable[[Any], None]  # fills in a response


class SceneInputs:
    """`updates` runs what the messages ask for. Responses are made on another thread, so no update waits for a listing.

    `waiting` has the preview of each message in the queue, and `faults` says why each topic's last one was refused.
    """

    def __init__(self, node: Any, wake: Callable[[], None], before_answer: Callable[[], None]) -> None:
        self._logger, self._before_answer, self.in_order = node.get_logger(), before_answer, InOrder(node)
        self.updates, self._answers = WorkerThread("scene", DEPTH, wake), WorkerThread("listing", DEPTH)
        self.waiting: deque[Callable[[SceneEdit], object]] = deque()
        self.faults = {"scene_update": "", "point_cloud": ""}

    def catch_up(self) -> None:
        """Block until every message that has arrived has had its turn."""
        self.in_order.catch_up()
        self.updates.catch_up()

    def report(self, name: str, work: Callable[[], object]) -> None:
        """Do what a message on the topic `name` asks for. It cannot answer, so a refusal is logged and kept."""
        topic = name.removeprefix("~/")
        try:
            work()
            self.faults[topic] = ""
        except Exception as error:
            self.faults[topic] = failed(error).message
            self._logger.error(f"a message on {name} was refused: {self.faults[topic]}", throttle_duration_sec=1.0)

    def _queue(self, work: Callable[[], None], preview: Callable[[SceneEdit], object]) -> None:
        def take_turn() -> None:
            try:
                work()
            finally:
                self.waiting.remove(preview)

        if len(self.updates) + len(self._answers) >= DEPTH:
            raise Failure(Status.BUSY, f"the scene's queue is full, with {DEPTH} message(s) waiting")
        self.waiting.append(preview)
        self.updates.submit(take_turn)

    def _hear(self, name: str, work: Callable[[], object], preview: Callable[[SceneEdit], object]) -> None:
        """Queue what a message on the topic `name` asks for."""
        try:
            self._queue(lambda: self.report(name, work), preview)
        except Failure as error:
            self.faults[name.removeprefix("~/")] = str(error)
            self._logger.error(f"a message on {name} was dropped: {error}")

    def subscribe(self, kind: Any, name: str, work: Callable[[Any], object], preview: Preview) -> None:
        """Have `work` called with each message of a topic, in its turn."""

        def hear(data: bytes) -> None:
            message = functools.cache(lambda: decoded(data, kind))
            self._hear(name, lambda: work(message()), lambda edit: preview(message(), edit))

        self.in_order.subscribe(kind, name, hear, raw=True)

    def serve(
        self, kind: Any, name: str, work: Callable[[Any], Fill], preview: Preview, refuse: Callable[[Result, Any], None]
    ) -> None:
        """Have `work` called with each request of a service, in its turn. If it raises, `refuse` fills the response."""

        def respond(fill: Fill, send: Callable[[Any], None]) -> None:
            try:
                fill(response := kind.Response())
            except Exception as error:
                refuse(failed(error), response := kind.Response())
            try:
                send(response)
            except Exception as error:  # the client may have gone
                self._logger.error(f"{name} could not answer: {error!r}", throttle_duration_sec=1.0)

        def answer(fill: Fill, send: Callable[[Any], None]) -> None:
            self._before_answer()
            respond(fill, send)

        def take_turn(request: Any, send: Callable[[Any], None]) -> None:
            try:
                self._answers.submit(functools.partial(answer, work(request), send))
            except Exception as error:
                respond(functools.partial(refuse, failed(error)), send)

        def hear(request: Any, send: Callable[[Any], None]) -> None:
            try:
                self._queue(lambda: take_turn(request, send), lambda edit: preview(request, edit))
            except Failure as error:
                respond(functools.partial(refuse, failed(error)), send)

        self.in_order.serve(kind, name, hear)


def first_scene(settings: Settings, planner: Planner) -> Scene:
    """Return the scene that the parameters name, checked against the robot."""
    scene = load_scene(resolve(settings["scene"], Path.cwd())) if settings["scene"] else Scene()
    if CLOUD in things_of(scene):
        raise InvalidInput(f"the scene file cannot use the name '{CLOUD}', which is the point cloud's")
    planner.world(scene)
    return scene


def _held(scene: Scene) -> set[str]:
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
        self.tf, self.scene, self._allowed = Tf(node), scene, [(min(pair), max(pair)) for pair in scene.allowed]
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
        self.edit(lambda edit: [name for name in names if isinstance(edit.things.get(name), Obstacle)])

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
                try:
                    from_messages.shape(message, meshes)
                except InvalidInput as error:
                    raise InvalidInput(f"obstacle '{message.name}': {error}") from None

        if any(message.mesh_uri for message in messages):
            with ThreadPoolExecutor(1, "mesh-files") as reader:
                reading, edit, shown = reader.submit(read), self._begin_edit(), set[object]()
                while wait([reading], TUNING.pending_poll_period).not_done:
                    self._preview(edit, shown)
                reading.result()
        return meshes

    def _update(self, update: Any) -> Scene:
        if update == SceneUpdate():
            return self.scene
        meshes = self._read_files(update.add)
        return self.edit(lambda edit: edit.apply(update, meshes))

    def edit(self, apply: Callable[[SceneEdit], Sequence[str]]) -> Scene:
        """Change the scene, whole or not at all. `apply` returns the obstacles that it added or moved. It may block."""
        with self._lock:
            edit, before = self._begin_edit(), self.scene
            placed = apply(edit)
            if self._filter and placed and isinstance(cloud := edit.things.get(CLOUD), Obstacle):
                del edit.things[CLOUD]
                edit.things.update(self._filter.less(cloud, edit.placed(placed)))
            scene = self._commit(scene_of(edit.things, edit.allowed, edit.link_padding))
            self._allowed, self.extras = list(edit.allowed), edit.extras
            if edit.drops_cloud:
                self._filter, self.cloud_warning = None, ""
            if self._filter and (grasped := _held(scene) - (_held(before) - set(placed))):
                with contextlib.suppress(Failure):  # with no state, nothing says where they are
                    self._warn(self._filter.warning(scene, edit.placed(grasped).obstacles))
        return scene

    def change(self, changed: Callable[[Scene], Scene]) -> None:
        """Replace the scene by one that has all the same things in it, and perhaps more. It may block."""
        with self._lock:
            self._warn(self.cloud_warning_for(_held(self._commit(changed(before := self.scene))), before))

    def _serve(self, request: Any) -> Fill:
        scene = self._update(request.update)
        return functools.partial(self._listing, scene.obstacles, scene.markers, self._allowed)

    def _listing(
        self, obstacles: Sequence[Obstacle], markers: Sequence[Marker], allowed: list[tuple[str, str]], response: Any
    ) -> None:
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
            T = Frames(self._planner.kinematics, self.tf, things_of(known), lambda: state).transform(message.header)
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
