"""The cloud topic: hearing each publisher as it sends, and keeping only the newest message."""

from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from komo_ros.ros.runtime.events import SubscriptionEventCallbacks

# Most of a camera's clouds are lost on the way to a best-effort subscription, and a reliable one hears no best-effort
# publisher. So there is one subscription for each kind of publisher, and always one of this kind.
_USUAL = (ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)
_LOSS_SHOWN = 10.0  # seconds


class CloudTopic:
    """`latest` is the newest message, and `on_cloud` is called for each."""

    def __init__(self, node: Any, on_cloud: Callable[[], None]) -> None:
        self._node, self._on_cloud, self._topic = node, on_cloud, node.resolve_topic_name("~/point_cloud")
        self._subscriptions: dict[tuple[Any, Any], Any] = {}
        self.latest: Any = None
        self.received = self.lost = 0
        self._came = self._lost_at = -float("inf")
        self.match_publishers()

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds) / 1e9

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
        self.latest, self.received, self._came = message, self.received + 1, self._now()
        self._on_cloud()

    def _count_lost(self, event: Any) -> None:
        self.lost, self._lost_at = self.lost + event.total_count_change, self._now()

    def fault(self, timeout: float) -> str:
        """Return what is wrong with the stream, or nothing. With no `timeout` it never goes stale."""
        now = self._now()
        if self.received and self.latest.width * self.latest.height and 0 < timeout < now - self._came:
            return f"the cloud is stale: the last came {now - self._came:.0f} s ago, and is still in the scene"
        if now - self._lost_at < _LOSS_SHOWN:
            return f"{self.lost} cloud(s) were lost on the way; a reliable publisher on {self._topic} would lose none"
        return ""
