"""Handing the servo's robot and scene to another process: finished, and only what that process does not have yet.

Each part is pickled alone, so that no other thread there waits long for the interpreter. The large arrays stay outside
the pickles, where a channel can move them without a copy.
"""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

from komo_ros.approx.data import Fitted
from komo_ros.approx.fitting import adopt_approximation, approximation_of
from komo_ros.collision.geometry.bvh_cache import PreparedShape, never_cancelled
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.collision.world import CollisionWorld
from komo_ros.description.shapes import Mesh, PointCloud
from komo_ros.planning.base.context import GroupModel
from komo_ros.planning.base.parameters import Parameters
from komo_ros.planning.batch import ShapePickler, ShapeUnpickler
from komo_ros.planning.planner import Planner
from komo_ros.planning.warm_up import slider
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.servo_scene import SceneNews

_Bulky = Mesh | PointCloud


class FittedGroup(NamedTuple):
    """All that a planner has prepared for its group."""

    model: GroupModel
    fitted: Fitted

    @staticmethod
    def of(planner: Planner) -> "FittedGroup":
        """Return a planner's."""
        geometry = planner.world().robot_geometry
        return FittedGroup(GroupModel(planner.kinematics, geometry), approximation_of(geometry))


class WorldMaker(Planner):
    """The part of a planner that a `Servo` uses if it is given a way to plan. Making one prepares nothing."""

    def __init__(self, group: FittedGroup) -> None:
        self._model, self.kinematics = group.model, group.model.kinematics
        self.robot, self.parameters = self.kinematics.robot, Parameters()
        adopt_approximation(group.model.geometries, group.fitted)

    def world(self, scene: Scene | None = None, held: Mapping[str, float] | None = None) -> CollisionWorld:
        """Return the robot in a scene whose shapes are prepared."""
        return self._model.world(scene or Scene(), held, never_cancelled)


def load_kernels() -> None:
    """Have all that a servo's steps use, in a process with no planner of its own. It takes a small robot's for that."""
    Servo(Planner(slider()), [0.0, 0.0], go_round=False)


class SceneParcel(NamedTuple):
    """A group and the news of its scene. Parts and shapes go by number, and whatever is not listed is forgotten."""

    parts: list[int]  # the group, the obstacles and the sweeps
    obstacle_count: int
    new_parts: dict[int, bytes]
    shapes: list[int]
    new_shapes: dict[int, PreparedShape]
    rest: Mapping[str, Any]  # of the scene
    waiting: str


def _plain(part: object) -> object:
    """Return an obstacle without what a subclass adds, such as a whole occupancy map."""
    if type(part) is Obstacle or not isinstance(part, Obstacle):
        return part
    return Obstacle(**{field.name: getattr(part, field.name) for field in dataclasses.fields(Obstacle)})


class ParcelPacker:
    """Each parcel must be unpacked, in order. A thing's number is its `id`, so it is kept alive while it is listed."""

    def __init__(self) -> None:
        self._parts: dict[int, tuple[object, Mapping[int, _Bulky]]] = {}
        self._shapes: dict[int, _Bulky] = {}

    def pack(self, group: FittedGroup, news: SceneNews) -> SceneParcel:
        """Return what has changed. It waits for any shape that is not prepared."""
        scene, parts, new_parts = news.scene, dict[int, tuple[object, Mapping[int, _Bulky]]](), dict[int, bytes]()
        for part in (group, *scene.obstacles, *news.sweeps):
            if id(part) in self._parts:
                parts[id(part)] = self._parts[id(part)]
            else:
                (pickler := ShapePickler(file := io.BytesIO(), id)).dump(_plain(part))
                parts[id(part)], new_parts[id(part)] = (part, pickler.shapes), file.getvalue()
        shapes = {key: shape for _, own in parts.values() for key, shape in own.items()}
        new_shapes = {key: PreparedShape.of(shape) for key, shape in shapes.items() if key not in self._shapes}
        self._parts, self._shapes = parts, shapes
        rest = {"markers": scene.markers, "allowed": scene.allowed, "link_padding": scene.link_padding}
        return SceneParcel([*parts], len(scene.obstacles), new_parts, [*shapes], new_shapes, rest, news.waiting)


class ParcelUnpacker:
    """The other end of one `ParcelPacker`."""

    def __init__(self) -> None:
        self._parts: dict[int, Any] = {}
        self._shapes: dict[int, _Bulky] = {}

    def unpack(self, parcel: SceneParcel) -> tuple[FittedGroup, SceneNews]:
        """Return what was packed. Whatever has not changed is the object that it was."""
        shapes = self._shapes | {key: each.adopted() for key, each in parcel.new_shapes.items()}
        parts = self._parts | {key: ShapeUnpickler(data, shapes).load() for key, data in parcel.new_parts.items()}
        self._shapes = {key: shapes[key] for key in parcel.shapes}
        self._parts = {key: parts[key] for key in parcel.parts}
        (group, *others), count = self._parts.values(), parcel.obstacle_count
        return group, SceneNews(Scene(others[:count], **parcel.rest), others[count:], parcel.waiting)
