"""The node's depth cameras: their topics, of which only the newest message counts, and their points."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from komo_ros.common import sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.xacro import resolve
from komo_ros.files.sensors import Sensor, Sensors, load_sensors
from komo_ros.occupancy.mapping import MOST_RAYS
from komo_ros.ros.base import from_messages
from komo_ros.ros.base.parameters import Settings
from komo_ros.ros.base.runtime import node_time
from komo_ros.ros.tuning import TUNING

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble has another module
    from rclpy.qos_event import SubscriptionEventCallbacks

OWN_SENSOR = Sensor("point_cloud", "~/point_cloud")
# Most of a camera's clouds are lost on the way to a best-effort subscription, and a reliable one hears no best-effort
# publisher. So there is one subscription for each kind of publisher, and always one of this kind.
_USUAL = (ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)
_DEPTHS = {"16UC1": ("u2", 1e-3), "32FC1": ("f4", 1.0)}  # an image's encoding: its numbers, and their metres


def listed_sensors(settings: Settings) -> Sensors:
    """Return what the file `sensors_3d` gives, if there is one."""
    if not settings["sensors_3d"]:
        return Sensors([])
    found = load_sensors(path := resolve(settings["sensors_3d"], Path.cwd()))
    note = f"{path} turns no camera on; its key 'sensors' must list them"
    return found if found.sensors else found._replace(notes=(*found.notes, note))


def image_points(image: Any, info: Any, min_depth: float) -> Array:
    """Return the points (height, width, 3) of a rectified depth Image, given its CameraInfo."""
    if image.encoding not in _DEPTHS:
        raise InvalidInput(f"the depth image has an {unknown('encoding', image.encoding, _DEPTHS)}")
    (code, metres), height, width = _DEPTHS[image.encoding], image.height, image.width
    sizes.require_at_most(width * height, MOST_RAYS, "pixels in one depth image")
    kind = np.dtype((">" if image.is_bigendian else "<") + code)
    if image.step < width * kind.itemsize or len(image.data) < height * image.step:
        raise InvalidInput(f"the image's {len(image.data)} bytes do not hold the {width} x {height} pixels")
    fx, cx, fy, cy = info.k[[0, 2, 4, 5]]
    if (info.width, info.height) != (width, height) or not (fx > 0 and fy > 0 and math.isfinite(fx + fy + cx + cy)):
        raise InvalidInput(f"camera_info is not the calibration of an image of {width} x {height} pixels")
    depths = np.ndarray((height, width), kind, image.data, 0, (image.step, kind.itemsize)) * np.float64(metres)
    depths[~((min_depth < depths) & (depths < np.inf))] = np.nan
    across, down = (np.arange(width) - cx) / fx, (np.arange(height)[:, None] - cy) / fy
    return np.stack([across * depths, down * depths, depths], axis=-1, dtype=float)


class NewestMessage:
    """`latest` is a topic's newest message, and `on_message` is called for each."""

    def __init__(self, node: Any, kind: Any, topic: str, on_message: Callable[[], None]) -> None:
        self._node, self._kind, self._on_message, self.topic = node, kind, on_message, topic
        self._subscriptions: dict[tuple[Any, Any], Any] = {}
        self.latest: Any = None
        self.received = self.lost = 0
        self.came = self.lost_at = -math.inf
        self.match_publishers()

    def match_publishers(self) -> None:
        """Follow the publishers that have come and gone."""
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(self.topic)]
        wanted = {(qos.reliability, qos.durability) for qos in offers} | {_USUAL}
        for kind in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(kind))
        for kind in wanted - self._subscriptions.keys():
            qos = QoSProfile(depth=1, reliability=kind[0], durability=kind[1])
            lossy = {"message_lost": self._count_lost} if kind[0] == ReliabilityPolicy.BEST_EFFORT else {}
            events = SubscriptionEventCallbacks(use_default_callbacks=False, **lossy)
            self._subscriptions[kind] = self._node.create_subscription(
                self._kind, self.topic, self._take, qos, event_callbacks=events
            )

    def _take(self, message: Any) -> None:
        self.latest, self.received, self.came = message, self.received + 1, node_time(self._node)
        self._on_message()

    def _count_lost(self, event: Any) -> None:
        self.lost, self.lost_at = self.lost + event.total_count_change, node_time(self._node)


class Camera:
    """One sensor. `on_cloud` is called when it has a cloud to `take`, and then not again until that is taken."""

    def __init__(self, node: Any, sensor: Sensor, on_cloud: Callable[["Camera"], None]) -> None:
        self.sensor, self._node, self._on_cloud = sensor, node, on_cloud
        self._is_waiting, self._last_used = False, -math.inf
        try:
            topic = node.resolve_topic_name(sensor.topic)
        except Exception as error:  # rclpy raises one of several kinds
            raise InvalidInput(f"the topic '{sensor.topic}' of '{sensor.name}' cannot be used: {error}") from None
        self.clouds = NewestMessage(node, Image if sensor.is_image else PointCloud2, topic, self._offer)
        info_topic = f"{topic.rpartition('/')[0]}/camera_info"  # as image_transport names it
        self._info = NewestMessage(node, CameraInfo, info_topic, lambda: None) if sensor.is_image else None

    def match_publishers(self) -> None:
        """Follow the publishers that have come and gone."""
        for topic in filter(None, [self.clouds, self._info]):
            topic.match_publishers()

    def _offer(self) -> None:
        rate = self.sensor.max_rate
        if not self._is_waiting and not (rate and 0 <= self.clouds.came - self._last_used < 1 / rate):
            self._is_waiting, self._last_used = True, self.clouds.came
            self._on_cloud(self)

    def take(self) -> tuple[Any, Array]:
        """Return the header of the newest cloud, and its points (height, width, 3) with the invalid ones."""
        self._is_waiting = False
        message, step = self.clouds.latest, self.sensor.subsample
        if self._info is None:
            points = from_messages.cloud_points(message).reshape(message.height, message.width, 3)
        elif self._info.latest is None:
            raise InvalidInput(f"no calibration has come on {self._info.topic}")
        else:
            points = image_points(message, self._info.latest, self.sensor.min_depth)
        return message.header, points[::step, ::step]

    def fault(self, timeout: float) -> str:
        """Return what is wrong with the stream, or nothing. With no `timeout` it never goes stale."""
        now, clouds = node_time(self._node), self.clouds
        if not clouds.received and self.sensor is not OWN_SENSOR:
            return f"no cloud has come on {clouds.topic}"
        if clouds.received and clouds.latest.width * clouds.latest.height and 0 < timeout < now - clouds.came:
            return f"the cloud is stale: the last came {now - clouds.came:.0f} s ago, and is still in the scene"
        if now - clouds.lost_at < TUNING.cloud_loss_shown:
            return (
                f"{clouds.lost} cloud(s) were lost on the way; a reliable publisher on {clouds.topic} would lose none"
            )
        return ""
