"""`monitored_planning_scene`, from which alone RViz's MoveIt displays take the robot's state and the scene."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.description.shapes import Pose
from komo_ros.occupancy.grid import OccupancyMap, map_in
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.cdr import encoded
from komo_ros.ros.base.runtime import WorkerThread
from komo_ros.ros.moveit.extras import SceneExtras
from komo_ros.ros.moveit.listing import (
    COLORS,
    HELD,
    MATRIX,
    OCTOMAP,
    PADDING,
    STATE,
    TRANSFORMS,
    Listing,
    added,
    is_held,
    listing,
    placed,
)
from komo_ros.ros.moveit.objects import CollisionObject, things_by_object
from komo_ros.ros.moveit.records import MOVE, REMOVE, Change, Octomap
from komo_ros.ros.moveit.robot_context import RobotContext, is_near
from komo_ros.ros.scene.update import SENSED, Things, things_of
from komo_ros.ros.tuning import TUNING

_ROUNDING = 1e-9  # metres or radians
_CLEARED = "cleared"  # the id with which a diff removes the map; with none, it leaves the map alone


class _Told(NamedTuple):
    scene: Scene
    extras: SceneExtras
    joints: Mapping[str, float]
    map: OccupancyMap | None
    things: Things  # without the map, and the point cloud, which MoveIt's scene has no place for
    objects: dict[str, Things]


def _only_moves(old: CollisionObject, new: CollisionObject) -> bool:
    """Return whether two objects differ in their pose alone.

    One at the origin never does: if it has one shape, MoveIt has taken the pose of that for the object's.
    """
    if old.pose == Pose() or len(old.parts) != len(new.parts) or old.subframes != new.subframes:
        return False
    pairs = zip(old.parts, new.parts, strict=True)
    return all(a.shape == b.shape and is_near(a.pose, b.pose, _ROUNDING) for a, b in pairs)


def _held(sent: _Told) -> dict[str, Things]:
    return {name: own for name, own in sent.objects.items() if is_held(own)}


class SceneDiffs:
    """Tells subscribers the scene: whole at first, and then what has changed. Its meshes are arrays."""

    def __init__(self, context: RobotContext) -> None:
        self._context = context
        self._sent: _Told | None = None

    def restart(self) -> None:
        """Forget what was told, so that a whole scene comes next."""
        self._sent = None

    def next(self, scene: Scene, extras: SceneExtras, joints: Mapping[str, float]) -> Listing | None:
        """Return what brings a subscriber up to date, or None if it is."""
        old = self._sent
        if old and scene is old.scene:
            things, shown = old.things, old.map
        else:
            shown = map_in(everything := things_of(scene))
            things = {name: thing for name, thing in everything.items() if name not in SENSED}
        reused = (old.things, old.objects) if old and things == old.things else (things, things_by_object(things))
        self._sent = new = _Told(scene, extras, joints, shown, *reused)
        if old is None:
            return listing(self._context, scene, extras, 0, joints, as_arrays=True)
        was_moved, has_changed = extras.root_pose != old.extras.root_pose, new.objects is not old.objects
        changed = {
            STATE: was_moved or joints != old.joints,
            HELD: has_changed and _held(new) != _held(old),
            OCTOMAP: shown is not old.map or (was_moved and shown is not None),
            TRANSFORMS: extras.fixed_frames != old.extras.fixed_frames,
            MATRIX: (scene.allowed, extras[:3]) != (old.scene.allowed, old.extras[:3]),
            PADDING: (scene.link_padding, extras.scales) != (old.scene.link_padding, old.extras.scales),
            COLORS: extras.colors != old.extras.colors,
        }
        components = sum(bit for bit, is_new in changed.items() if is_new)
        changes = self._changes(old, new) if was_moved or has_changed else []
        if not (components or changes):
            return None
        found = listing(self._context, scene, extras, components | STATE, joints, as_arrays=True)
        if changed[OCTOMAP] and shown is None:
            found = found._replace(octomap=Octomap(_CLEARED))
        return found._replace(changes=changes, is_partial=not changed[HELD], is_diff=True)

    def _changes(self, old: _Told, new: _Told) -> list[Change]:
        """Return the changes of the world. An object that is attached leaves it by that alone."""
        frame, root_pose = self._context.planning_frame, new.extras.root_pose
        gone = [name for name, own in old.objects.items() if name not in new.objects and not is_held(own)]
        changes = [Change(name, REMOVE, frame) for name in gone]
        for name, own in new.objects.items():
            before = old.objects.get(name)
            if is_held(own) or (own == before and root_pose == old.extras.root_pose):
                continue
            item = placed(name, own, root_pose)
            was = placed(name, before, old.extras.root_pose) if before and not is_held(before) else None
            if was is None or not _only_moves(was, item):
                changes.append(added(name, item, frame, as_arrays=True))
            elif not is_near(was.pose, item.pose, _ROUNDING):
                changes.append(Change(name, MOVE, frame, to_messages.pose(item.pose)))
        return changes


class MonitoredScene:
    """Publishes from a thread of its own, and only while someone subscribes. Each new subscriber gets a whole scene.

    `read` gives the arguments of `SceneDiffs.next`, and `write` the message of a listing.
    """

    def __init__(
        self,
        node: Any,
        kind: Any,
        context: RobotContext,
        read: Callable[[], tuple[Scene, SceneExtras, Mapping[str, float]]],
        write: Callable[[Listing], Any],
    ) -> None:
        self._node, self._read, self._write, self._diffs = node, read, write, SceneDiffs(context)
        self._publisher = node.create_publisher(kind, "monitored_planning_scene", TUNING.monitored_depth)
        self._worker, self._due = WorkerThread("monitored scene", 1), -math.inf
        self._count, self._subscribers = 0, set[bytes]()

    def tick(self) -> None:
        """Have the next message sent, if one is due. It does not block."""
        if len(self._worker) or time.monotonic() < self._due:
            return
        if count := self._publisher.get_subscription_count():
            self._due = time.monotonic() + TUNING.monitored_period
            self._worker.submit(lambda: self._publish(count))
        else:
            self._count = 0
            self._diffs.restart()

    def _publish(self, count: int) -> None:
        # One subscriber may take the place of another between two ticks, and one may be listed before it is matched.
        infos = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
        subscribers = {bytes(info.endpoint_gid) for info in infos}
        if count > self._count or subscribers - self._subscribers:
            self._diffs.restart()
        self._count, self._subscribers = count, subscribers
        try:
            if found := self._diffs.next(*self._read()):
                self._publisher.publish(encoded(self._write(found)))
        except Exception as error:
            self._diffs.restart()
            self._node.get_logger().error(f"the monitored scene was not sent: {error!r}", throttle_duration_sec=10.0)
