"""The occupancy map in the node's scene: what the robot and the known objects hide of it, and what it warns of."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from komo_ros.collision.geometries import RobotGeometry
from komo_ros.collision.scene import Obstacle, Scene, index_of
from komo_ros.collision.self_filter import bounded_shapes
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import PointCloud, Pose
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.occupancy.grid import MAP_NAMES, OccupancyMap, map_obstacles
from komo_ros.occupancy.mapping import DepthScan, Shapes, cells_on, view_of, with_scan, within_limit
from komo_ros.occupancy.tuning import TUNING
from komo_ros.planning.base.context import split_values
from komo_ros.planning.planner import Planner
from komo_ros.ros.scene.update import Pair, scene_of, things_of
from komo_ros.supervisor.path_check import slow_shapes, with_placeholders


class _KnownShapes(NamedTuple):
    """The shapes of a scene in the root frame, less those that are not prepared yet."""

    held: list[Obstacle]
    names: list[str]  # of the link or held object of each shape on the robot
    robot: Shapes
    fixed: Shapes


def _held(scene: Scene) -> tuple[Obstacle, ...]:
    """Return the held objects, so that they can be in a scene without the others."""
    return tuple(replace(each, touch_links=()) for each in index_of(scene).held)


def _known(planner: Planner, scene: Scene, state: Mapping[str, float], root: Pose | None = None) -> _KnownShapes:
    index, slow = index_of(scene), slow_shapes(o for o in scene.obstacles if o.name not in MAP_NAMES)
    q, locked = split_values(planner.kinematics, state, "the state")
    held = [each for each in _held(scene) if each.shape not in slow]
    parts = planner.world(Scene(held), locked).robot_shapes(q)
    parts = [(name, each._replace(pose=root.matrix @ each.pose)) for name, each in parts] if root else parts
    fixed = [
        (each.shape, bounds)
        for each, bounds in zip(index.fixed, index.fixed_bounds, strict=True)
        if each.name not in MAP_NAMES and not isinstance(each.shape, PointCloud) and each.shape not in slow
    ]
    return _KnownShapes(held, [name for name, _ in parts], bounded_shapes(parts), fixed)


@functools.lru_cache(1)
def _reach(planner: Planner, held: tuple[Obstacle, ...]) -> Array:
    """Return spheres that hold all that any group can touch, with what the robot holds."""
    whole, carried = Kinematics(planner.robot), with_placeholders(Scene(held), slow_shapes(held))
    world = CollisionWorld(whole, geometry := RobotGeometry(whole, {}), carried)
    return geometry.holding(carried.obstacles, world.kinematic_tree)[1]


class SceneMap(NamedTuple):
    """All of the map, with the cells that the scene does not show, and the robot's `state` and load that hide them."""

    memory: OccupancyMap = OccupancyMap()
    state: Mapping[str, float] = {}
    held: frozenset[str] = frozenset()
    touched: str = ""  # a link or held object that hides cells in which there may be something

    def warning(self) -> str:
        """Return what plans do not avoid although a camera has seen it, or nothing."""
        touches = f"the map has cells that touch '{self.touched}', which no plan avoids until it has left them"
        full = (
            f"the map is full, and has forgotten {self.memory.forgotten:,} cell(s) within the robot's reach; raise "
            "map_max_cells or the resolution, and then clear the map"
        )
        return "; ".join([touches] * bool(self.touched) + [full] * bool(self.memory.forgotten))

    def is_worse_than(self, earlier: "SceneMap") -> bool:
        """Return whether the warning has something new to say."""
        return bool((self.touched and not earlier.touched) or (self.memory.forgotten and not earlier.memory.forgotten))

    def is_outdated(self, state: Mapping[str, float]) -> bool:
        """Return whether the robot has moved since the cells that it hides were found."""
        drifts = (abs(state.get(name, value) - value) for name, value in self.state.items())
        return max(drifts, default=0.0) > TUNING.joint_drift

    def with_scan(
        self,
        planner: Planner,
        scene: Scene,
        state: Mapping[str, float],
        root: Pose,
        scan: DepthScan,
        resolution: float,
        most: int,
    ) -> tuple["SceneMap", Array]:
        """Return the map after a cloud that was taken at `state`, and a sample of its points in the root frame.

        A robot that drives had its `root` link at that pose in the scene. An empty map begins anew, with `resolution`.
        """
        memory = replace(self.memory, resolution=resolution, pose=Pose()) if self.memory.is_empty else self.memory
        known, placed = (
            _known(planner, scene, state, root),
            scan._replace(T_root_camera=root.matrix @ scan.T_root_camera),
        )
        memory, sample = with_scan(memory, placed, [*known.robot, *known.fixed])
        return self._replace(memory=within_limit(memory, most, lambda: _reach(planner, _held(scene)))), sample

    def shown_in(
        self, planner: Planner, scene: Scene, state: Mapping[str, float], earlier: Scene, allowed: Iterable[Pair]
    ) -> tuple["SceneMap", Scene]:
        """Return the map, and the scene with its obstacles. If that shows it already, it is the same scene.

        What the robot has picked up takes its own cells away for good. `earlier` is the scene before this one.
        """
        if self.memory.is_empty and index_of(scene).numbers.keys().isdisjoint(MAP_NAMES):
            return SceneMap(self.memory), scene
        new, shown = SceneMap(self.memory), self.memory
        if self.memory.clouds:
            known = _known(planner, scene, state)
            grasped = (held := frozenset(each.name for each in known.held)) - self.held
            taken = [shape for name, shape in zip(known.names, known.robot, strict=True) if name in grasped]
            kept, shown, touched = view_of(self.memory.without(cells_on(self.memory, taken)), known.robot, known.fixed)
            new = SceneMap(kept, state, held, "" if touched is None else known.names[touched])
        things, obstacles = things_of(scene), map_obstacles(shown, things_of(earlier))
        if all(things.get(name) is obstacles.get(name) for name in MAP_NAMES):
            return new, scene
        others = {name: thing for name, thing in things.items() if name not in MAP_NAMES}
        return new, scene_of(others | obstacles, allowed, scene.link_padding)
