"""Pilz's CIRC: the point of an arc, which comes as a path constraint, and the request for that arc."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Pose, compose
from komo_ros.planning.base.request import PoseGoal
from komo_ros.planning.goals.path_tasks import LooseArcGoal, arc_of
from komo_ros.planning.goals.region_goal import RegionGoal
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.ros.moveit.records import Code, Constraints, refused_as
from komo_ros.ros.moveit.robot_context import FrameResolver

_KEYS = {"center": "arc_center", "interim": "arc_via"}


class ArcPoint(NamedTuple):
    """A point in the root frame, its key in a `PoseGoal`, and the link that follows the arc to a joint goal."""

    position: Array
    key: str
    link: str


def read_arc(path: Constraints, frames: FrameResolver) -> ArcPoint:
    """Return the point that the path constraints of a CIRC stand for."""
    with refused_as(Code.INVALID_MOTION_PLAN):
        if path.name not in _KEYS:
            raise InvalidInput(f"CIRC needs path constraints named 'center' or 'interim', not {path.name[:50]!r}")
        poses = [pose for each in path.positions for kind in each.region[:1] for pose in kind.poses]
        if len(path.positions) != 1 or len(poses) != 1:
            raise InvalidInput("CIRC needs exactly one position constraint, with exactly one of primitive_poses")
        given, point = path.positions[0], poses[0].position
        located = compose(frames.locate(given.frame), Pose((point.x, point.y, point.z)))
        return ArcPoint(np.array(located.position), _KEYS[path.name], given.link)


def along_arc(
    line: RegionRequest, regions: RegionGoal, arc: ArcPoint, world: CollisionWorld, start: Array | None
) -> RegionRequest:
    """Return the request for a line to some regions as one for an arc. With its `start` known, it must be a true arc.

    As in Pilz, it is the link's origin that follows the arc: the goal's offset is taken off the goal and the point.
    """
    assert isinstance(line.goal, PoseGoal)
    fields, point = dict(vars(line.goal)), arc.position
    frame, offset = (line.goal.frame, (0.0,) * 3) if regions.center is None else regions.center[:2]
    if any(offset) and line.goal.align_axes == 7:
        T_root_goal, fields["frame"] = line.goal.pose.matrix, frame
        fields["pose"] = compose(line.goal.pose, Pose(np.negative(offset).tolist()))
        point, offset = point - T_root_goal[:3, :3] @ offset, (0.0,) * 3
    fields[arc.key] = point
    goal = LooseArcGoal(**fields)
    if start is not None:
        with refused_as(Code.INVALID_MOTION_PLAN):
            arc_of(goal, np.eye(4), world.transform(frame, start)[:3] @ [*offset, 1.0])
    return replace(line, goal=goal)
