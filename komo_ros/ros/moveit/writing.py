"""From records to moveit_msgs."""

from collections.abc import Mapping, Sequence
from typing import Any

import geometry_msgs.msg as geometry
import moveit_msgs.msg as moveit
from std_msgs.msg import Header

from komo_ros.description.model import Robot
from komo_ros.description.shapes import Pose
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.planning_scene import Listing
from komo_ros.ros.moveit.records import Answer, AttachedObject, Change
from komo_ros.trajectory.trajectory import Trajectory


def code(answer: Answer) -> Any:
    """Return MoveItErrorCodes. Humble's has no room for the message."""
    message = moveit.MoveItErrorCodes(val=int(answer.code))
    if hasattr(message, "message"):
        message.message, message.source = to_messages.status(answer.result).message, "komo_planner"
    return message


def trajectory(source: Trajectory | None, root: str) -> Any:
    """Return a RobotTrajectory."""
    message = moveit.RobotTrajectory(joint_trajectory=to_messages.trajectory(source))
    message.joint_trajectory.header.frame_id = root
    return message


def _object(change: Change) -> Any:
    message = moveit.CollisionObject(id=change.name, header=Header(frame_id=change.frame))
    message.pose = change.pose or message.pose
    fields = (("primitives", "primitive_poses"), ("meshes", "mesh_poses"), ("planes", "plane_poses"))
    for (shapes, poses), kind in zip(fields, change.geometry, strict=False):
        setattr(message, shapes, kind.shapes)
        setattr(message, poses, kind.poses)
    message.subframe_names, message.subframe_poses = list(change.subframe_names), list(change.subframe_poses)
    return message


def state(joints: Mapping[str, float], attached: Sequence[AttachedObject]) -> Any:
    """Return a RobotState."""
    return moveit.RobotState(
        joint_state=to_messages.joint_state(joints),
        attached_collision_objects=[
            moveit.AttachedCollisionObject(link_name=link, object=_object(change), touch_links=list(touch_links))
            for link, change, touch_links in attached
        ],
    )


def _fixed_frame(name: str, pose: Pose, root: str) -> Any:
    shift = geometry.Vector3(**dict(zip("xyz", pose.position, strict=True)))
    transform = geometry.Transform(translation=shift, rotation=to_messages.pose(pose).orientation)
    return geometry.TransformStamped(header=Header(frame_id=name), child_frame_id=root, transform=transform)


def scene(listing: Listing, robot: Robot) -> Any:
    """Return a PlanningScene."""
    root, matrix = robot.links[0].name, listing.matrix
    return moveit.PlanningScene(
        robot_model_name=robot.name * listing.has_settings,
        robot_state=state(listing.joints, listing.attached),
        fixed_frame_transforms=[_fixed_frame(name, pose, root) for name, pose in listing.fixed_frames.items()],
        allowed_collision_matrix=moveit.AllowedCollisionMatrix(
            entry_names=list(matrix.names),
            entry_values=[moveit.AllowedCollisionEntry(enabled=row) for row in matrix.rows],
            default_entry_names=list(matrix.default_names),
            default_entry_values=list(matrix.defaults),
        ),
        link_padding=[moveit.LinkPadding(link_name=link, padding=metres) for link, metres in listing.padding.items()],
        link_scale=[moveit.LinkScale(link_name=link, scale=1.0) for link in listing.padding],
        world=moveit.PlanningSceneWorld(collision_objects=list(map(_object, listing.changes))),
    )


def contact(bodies: Sequence[tuple[str, int]], root: str) -> Any:
    """Return a ContactInformation that names two bodies."""
    message = moveit.ContactInformation(header=Header(frame_id=root))
    (message.contact_body_1, message.body_type_1), (message.contact_body_2, message.body_type_2) = bodies
    return message
