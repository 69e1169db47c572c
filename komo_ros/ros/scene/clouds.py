"""Point clouds: the topic, which keeps only the newest, and the self-filter, which drops points on what is known."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from komo_ros.collision.geometry.bvh_cache import prepared
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.collision.self_filter import cell_centers, cell_radius, hiding_something, near_known
from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import PointCloud
from komo_ros.planning.base.context import split_values
from komo_ros.planning.planner import Planner
from komo_ros.ros.base.entities import SubscriptionEventCallbacks, node_time
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.scene.update import CLOUD
from komo_ros.ros.tuning import TUNING
from komo_ros.supervisor.stand_ins import slow_shapes, with_placeholders
from komo_ros.supervisor.tuning import TUNING as SUPERVISOR

# Most of a camera's clouds are lost on the way to a best-effort subscription, and a reliable one hears no best-effort
# publisher. So there is one subscription for each kind of publisher, and always one of this kind.
_USUAL = (ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)


class CloudTopic:
    """`latest` is the newest message, and `on_cloud` is called for each."""

    def __init__(self, node: Any, on_cloud: Callable[[], None]) -> None:
        self._node, self._on_cloud, self._topic = node, on_cloud, node.resolve_topic_name("~/point_cloud")
        self._subscriptions: dict[tuple[Any, Any], Any] = {}
        self.latest: Any = None
        self.received = self.lost = 0
        self._came = self._lost_at = -float("inf")
        self.match_publishers()

    def match_publishers(self) -> None:
        """Follow the publishers that have come and gone."""
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(self._topic)]
        wanted = {(qos.reliability, qos.durability) for qos in offers} | {_USUAL}
        for kind in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(kind))
        for kind in wanted - self._subscriptions.keys():
            qos = QoSProfile(depth=1, reliability=kind[0], durability=kind[1])
            lossy = {"message_lost": self._count_lost} if kind[0] == ReliabilityPolicy.BEST_EFFORT else {}
            events = SubscriptionEventCallbacks(use_default_callbacks=False, **lossy)
            self._subscriptions[kind] = self._node.create_subscription(
                PointCloud2, self._topic, self._take, qos, event_callbacks=events
            )

    def _take(self, message: Any) -> None:
        self.latest, self.received, self._came = message, self.received + 1, node_time(self._node)
        self._on_cloud()

    def _count_lost(self, event: Any) -> None:
        self.lost, self._lost_at = self.lost + event.total_count_change, node_time(self._node)

    def fault(self, timeout: float) -> str:
        """Return what is wrong with the stream, or nothing. With no `timeout` it never goes stale."""
        now = node_time(self._node)
        if self.received and self.latest.width * self.latest.height and 0 < timeout < now - self._came:
            return f"the cloud is stale: the last came {now - self._came:.0f} s ago, and is still in the scene"
        if now - self._lost_at < TUNING.cloud_loss_shown:
            return f"{self.lost} cloud(s) were lost on the way; a reliable publisher on {self._topic} would lose none"
        return ""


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
