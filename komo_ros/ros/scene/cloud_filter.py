"""The self-filter of one cloud, which drops the points that lie on what is known, and says what that may hide."""

from collections.abc import Mapping, Sequence

from komo_ros.collision.geometry.bvh_cache import prepared
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.collision.self_filter import cell_centers, cell_radius, hiding_something, near_known
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import PointCloud, Pose
from komo_ros.occupancy.grid import transformed
from komo_ros.planning.base.context import split_values
from komo_ros.planning.planner import Planner
from komo_ros.ros.scene.update import CLOUD
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.path_check import slow_shapes, with_placeholders
from komo_ros.supervisor.tuning import TUNING as SUPERVISOR


class SelfFilter:
    """The filter of one cloud: the sensor's `points` in the root frame, seen while the robot was at `state`.

    It waits for no large mesh. The points on one stay until it is prepared, and the filter is asked again.
    """

    def __init__(
        self, planner: Planner, size: float, padding: float, state: Mapping[str, float], points: Array
    ) -> None:
        self._planner, self._size, self._padding = planner, size, padding
        self._q, self._locked = split_values(planner.kinematics, state, "the state")
        self._sample = points[:: len(points) // TUNING.cloud_sample + 1].copy()

    def _world(self, known: Scene) -> CollisionWorld:
        return self._planner.world(with_placeholders(known, slow_shapes(known.obstacles)), self._locked)

    def _reach(self) -> float:
        return float(cell_radius(self._size) + self._padding)

    def _kept(self, centers: Array, pose: Pose, known: Scene) -> Array:
        return centers[~near_known(self._world(known), self._q, transformed(pose.matrix, centers), self._reach())]

    def _obstacle(self, centers: Array, pose: Pose) -> dict[str, Obstacle]:
        if not len(centers):
            return {}
        shape = PointCloud(centers, cell_radius(self._size))
        if len(centers) <= SUPERVISOR.quick_shape_size:
            prepared(shape)
        return {CLOUD: Obstacle(CLOUD, shape, pose)}

    def cloud(self, points: Array, known: Scene) -> dict[str, Obstacle]:
        """Return, by its name, the cloud of the cells that are neither on the robot nor on a known object, if any."""
        return self._obstacle(self._kept(cell_centers(points, self._size), Pose(), known), Pose())

    def less(self, cloud: Obstacle, known: Scene) -> dict[str, Obstacle]:
        """Return that cloud likewise, less its cells on more objects."""
        assert isinstance(cloud.shape, PointCloud)
        kept = self._kept(cloud.shape.points, cloud.pose, known)
        return {CLOUD: cloud} if len(kept) == len(cloud.shape.points) else self._obstacle(kept, cloud.pose)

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
            if name := hiding_something(world, self._q, parts, self._sample, self._size, self._padding):
                return (
                    f"the cloud shows something beside '{name}' that no plan avoids, since the cells within "
                    f"{1e3 * self._reach():.0f} mm of '{name}' are dropped; add it as an obstacle, or lower "
                    "cloud_padding and cloud_resolution"
                )
        return ""
