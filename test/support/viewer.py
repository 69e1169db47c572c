"""A client of the topics that the shipped RViz config names, which keeps what they leave on the screen."""

import numpy as np
import yaml
from rclpy.qos import DurabilityPolicy, QoSProfile
from visualization_msgs.msg import InteractiveMarkerFeedback, InteractiveMarkerUpdate, Marker, MarkerArray
from visualization_msgs.srv import GetInteractiveMarkers

from komo_ros.ros.base import from_messages, to_messages

from support import ROOT
from support.ros_harness import until

CONFIG = yaml.safe_load((ROOT / "config/planner.rviz").read_text())["Visualization Manager"]
DISPLAYS = {display["Name"]: display for display in CONFIG["Displays"]}


def qos_of(topic):
    latched = topic["Durability Policy"] == "Transient Local"
    durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
    return QoSProfile(depth=topic["Depth"], durability=durability)


def xyz(points):
    return np.array([(point.x, point.y, point.z) for point in points])


def place(marker):
    return xyz([marker.pose.position])[0]


def is_red(marker):
    return marker.color.r > 0.9 and marker.color.g < 0.3


def is_green(marker):
    return marker.color.g > 0.7 and marker.color.r < 0.3


class Screen:
    """`messages` are all that came. Calling it gives the markers that are left of them, in some namespaces or all."""

    def __init__(self, client, display):
        topic = DISPLAYS[display]["Topic"]
        self.messages = client.listen(MarkerArray, topic["Value"], qos_of(topic))
        self._markers, self._read = {}, 0

    def __call__(self, *namespaces):
        for message in self.messages[self._read :]:
            self._read += 1
            assert len({(marker.ns, marker.id) for marker in message.markers}) == len(message.markers)
            for marker in message.markers:
                if marker.action == Marker.DELETEALL:
                    self._markers.clear()
                elif marker.action == Marker.DELETE:
                    self._markers.pop((marker.ns, marker.id), None)
                else:
                    self._markers[marker.ns, marker.id] = marker
        return [marker for marker in self._markers.values() if not namespaces or marker.ns in namespaces]

    def reset(self):
        """Forget all, as RViz's button does, and keep the subscription."""
        self._markers, self._read = {}, len(self.messages)

    def showing(self, *namespaces):
        """Wait until exactly these namespaces are shown."""
        until(lambda: {marker.ns for marker in self()} == set(namespaces))


class Mouse:
    """Speaks the interactive-marker protocol. Like RViz, it takes no gap in the updates' numbers."""

    def __init__(self, client):
        name = DISPLAYS["Goal"]["Interactive Markers Namespace"]
        self.updates = client.listen(InteractiveMarkerUpdate, f"{name}/update")
        self._feedback = client.publisher(InteractiveMarkerFeedback, f"{name}/feedback", 100)
        first = client.ask(GetInteractiveMarkers, f"{name}/get_interactive_markers")
        self._markers, self._number = {each.name: each for each in first.markers}, first.sequence_number

    @property
    def markers(self):
        for update in [each for each in self.updates if each.seq_num > self._number]:
            assert update.seq_num == self._number + 1 and update.type == update.UPDATE
            self._number, self._markers = update.seq_num, self._markers | {each.name: each for each in update.markers}
            for moved in update.poses:
                assert moved.header == self._markers[moved.name].header
                self._markers[moved.name].pose = moved.pose
            for name in update.erases:
                del self._markers[name]
        return self._markers

    @property
    def marker(self):
        return self.markers["goal"]

    @property
    def pose(self):
        return from_messages.pose(self.marker.pose.position, self.marker.pose.orientation)

    def send(self, event, to=None, **fields):
        marker, kind = self.marker, getattr(InteractiveMarkerFeedback, event)
        marker.pose = marker.pose if to is None else to_messages.pose(to)
        fields = {"marker_name": marker.name, "header": marker.header, "pose": marker.pose, **fields}
        self._feedback.publish(InteractiveMarkerFeedback(event_type=kind, **fields))

    def drag(self, pose):
        self.send("MOUSE_DOWN")
        self.send("POSE_UPDATE", pose)
        self.send("MOUSE_UP", pose)

    def titles(self, parent=""):
        entries = self.marker.menu_entries
        above = next((entry.id for entry in entries if entry.title == parent), 0)
        return {entry.title: entry.id for entry in entries if entry.parent_id == above}

    def choose(self, title, parent=""):
        self.send("MENU_SELECT", menu_entry_id=until(lambda: self.titles(parent).get(title)))
