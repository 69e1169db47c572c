"""The messages of moveit_msgs, to and from records. Fields that Humble's messages lack count as not set."""

import array
from collections.abc import Mapping, Sequence
from typing import Any

import moveit_msgs.msg as moveit
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import MultiDOFJointState
from std_msgs.msg import Header

from komo_ros.description.model import Robot
from komo_ros.ros.base import to_messages
from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.moveit import records
from komo_ros.ros.moveit.listing import Listing, all_joints, attached_objects
from komo_ros.ros.moveit.objects import transform_of
from komo_ros.ros.moveit.request import RequestScene
from komo_ros.trajectory.trajectory import Trajectory


def _vector(message: Any, fields: str = "xyz") -> list[float]:
    return [getattr(message, name) for name in fields]


def _read_solids(message: Any) -> list[records.Shapes]:
    return [
        records.Shapes(message.primitives, message.primitive_poses),
        records.Shapes(message.meshes, message.mesh_poses),
    ]


def read_constraints(message: Any) -> records.Constraints:
    """Return Constraints."""
    return records.Constraints(
        [
            records.JointConstraint(c.joint_name, c.position, c.tolerance_below, c.tolerance_above, c.weight)
            for c in message.joint_constraints
        ],
        [
            records.PositionConstraint(
                c.link_name,
                c.header.frame_id,
                _read_solids(c.constraint_region),
                _vector(c.target_point_offset),
                c.weight,
            )
            for c in message.position_constraints
        ],
        [
            records.OrientationConstraint(
                c.link_name,
                c.header.frame_id,
                _vector(c.orientation, "xyzw"),
                [getattr(c, f"absolute_{axis}_axis_tolerance") for axis in "xyz"],
                c.parameterization,
                c.weight,
            )
            for c in message.orientation_constraints
        ],
        len(message.visibility_constraints),
        message.name,
    )


def read_change(message: Any) -> records.Change:
    """Return a CollisionObject."""
    geometry = [*_read_solids(message), records.Shapes(message.planes, message.plane_poses)]
    subframes = message.subframe_names, message.subframe_poses
    return records.Change(message.id, message.operation[0], message.header.frame_id, message.pose, geometry, *subframes)


def read_attached_object(message: Any) -> records.AttachedObject:
    """Return an AttachedCollisionObject."""
    return records.AttachedObject(message.link_name, read_change(message.object), message.touch_links, message.weight)


def read_state(message: Any) -> records.State:
    """Return a RobotState."""
    attached = list(map(read_attached_object, message.attached_collision_objects))
    return records.State(message.joint_state, message.multi_dof_joint_state, attached, message.is_diff)


def _read_octomap(message: Any) -> records.Octomap:
    tree = message.octomap
    return records.Octomap(tree.id, tree.data, tree.resolution, tree.binary, message.header.frame_id, message.origin)


def read_scene(message: Any) -> records.SceneChange:
    """Return a PlanningScene."""
    matrix = message.allowed_collision_matrix
    rows = [row.enabled for row in matrix.entry_values]
    return records.SceneChange(
        list(map(read_change, message.world.collision_objects)),
        read_state(message.robot_state),
        records.Matrix(matrix.entry_names, rows, matrix.default_entry_names, matrix.default_entry_values),
        {each.link_name: each.padding for each in message.link_padding},
        {each.link_name: each.scale for each in message.link_scale},
        message.fixed_frame_transforms,
        _read_octomap(message.world.octomap),
        message.is_diff,
        colors={each.id: each.color for each in message.object_colors},
    )


def read_world(message: Any) -> records.SceneChange:
    """Return a PlanningSceneWorld."""
    return read_scene(moveit.PlanningScene(world=message, is_diff=True))._replace(replaces_world=True)


def read_speeds(message: Any) -> records.Speeds:
    return records.Speeds(
        getattr(message, "max_velocity_scaling_factor", 0.0),
        getattr(message, "max_acceleration_scaling_factor", 0.0),
        getattr(message, "cartesian_speed_limited_link", getattr(message, "cartesian_speed_end_effector_link", "")),
        getattr(message, "max_cartesian_speed", 0.0),
    )


def read_plan_query(message: Any) -> records.PlanQuery:
    """Return a MotionPlanRequest."""
    return records.PlanQuery(
        message.group_name,
        list(map(read_constraints, message.goal_constraints)),
        read_constraints(message.path_constraints),
        read_state(message.start_state),
        read_speeds(message),
        message.allowed_planning_time,
        message.planner_id,
        (_vector(message.workspace_parameters.min_corner), _vector(message.workspace_parameters.max_corner)),
        bool(message.trajectory_constraints.constraints),
    )


def read_path_query(message: Any) -> records.PathQuery:
    """Return a GetCartesianPath request."""
    return records.PathQuery(
        message.group_name,
        message.link_name,
        message.header.frame_id,
        message.waypoints,
        message.max_step,
        read_constraints(message.path_constraints),
        read_state(message.start_state),
        read_speeds(message),
        (message.jump_threshold, message.prismatic_jump_threshold, message.revolute_jump_threshold),
        message.avoid_collisions,
    )


def read_ik_query(message: Any) -> records.IkQuery:
    """Return a PositionIKRequest."""
    return records.IkQuery(
        message.group_name,
        message.ik_link_names if message.pose_stamped_vector else [message.ik_link_name],
        message.pose_stamped_vector or [message.pose_stamped],
        read_state(message.robot_state),
        read_constraints(message.constraints),
        message.avoid_collisions,
        seconds(message.timeout),
    )


def read_execute_request(message: Any) -> records.ExecuteRequest:
    """Return an ExecuteTrajectory goal."""
    given = message.trajectory
    bases = given.multi_dof_joint_trajectory.joint_names if given.multi_dof_joint_trajectory.points else []
    return records.ExecuteRequest(given.joint_trajectory, bases, getattr(message, "controller_names", []))


def write_code(answer: records.Answer) -> Any:
    """Return MoveItErrorCodes. Humble's has no room for the message."""
    message = moveit.MoveItErrorCodes(val=int(answer.code))
    if hasattr(message, "message"):
        message.message, message.source = to_messages.status(answer.result).message, "komo_planner"
    return message


def write_trajectory(source: Trajectory | None, root: str) -> Any:
    """Return a RobotTrajectory."""
    message = moveit.RobotTrajectory(joint_trajectory=to_messages.trajectory(source))
    message.joint_trajectory.header.frame_id = root
    return message


def _write_object(change: records.Change) -> Any:
    message = moveit.CollisionObject(id=change.name, header=Header(frame_id=change.frame))
    message.operation = bytes([change.operation])
    message.pose = change.pose or message.pose
    fields = (("primitives", "primitive_poses"), ("meshes", "mesh_poses"), ("planes", "plane_poses"))
    for (shapes, poses), kind in zip(fields, change.geometry, strict=False):
        setattr(message, shapes, kind.shapes)
        setattr(message, poses, kind.poses)
    message.subframe_names, message.subframe_poses = list(change.subframe_names), list(change.subframe_poses)
    return message


def write_state(joints: Mapping[str, float], attached: Sequence[records.AttachedObject], bases: Any) -> Any:
    """Return a RobotState."""
    return moveit.RobotState(
        joint_state=to_messages.joint_state(joints),
        multi_dof_joint_state=bases or MultiDOFJointState(),
        attached_collision_objects=[
            moveit.AttachedCollisionObject(
                link_name=link, object=_write_object(change), touch_links=list(touch_links), weight=weight
            )
            for link, change, touch_links, weight in attached
        ],
    )


def _write_world(listing: Listing) -> Any:
    world, given = (
        moveit.PlanningSceneWorld(collision_objects=list(map(_write_object, listing.changes))),
        listing.octomap,
    )
    placed, tree = world.octomap, world.octomap.octomap
    placed.header.frame_id, placed.origin = given.frame, given.origin or placed.origin
    tree.id, tree.resolution, tree.binary, tree.data = (
        given.kind,
        given.resolution,
        given.binary,
        array.array("b", given.data),
    )
    return world


def write_scene(listing: Listing, robot: Robot, stamp: Any) -> Any:
    """Return a PlanningScene."""
    matrix, state = listing.matrix, write_state(listing.joints, listing.attached, listing.bases)
    state.is_diff, state.joint_state.header.stamp = listing.is_partial, stamp
    frames = [
        TransformStamped(header=Header(frame_id=name), child_frame_id=listing.frame, transform=transform_of(pose))
        for name, pose in listing.fixed_frames.items()
    ]
    return moveit.PlanningScene(
        robot_model_name=robot.name * listing.has_settings,
        robot_state=state,
        fixed_frame_transforms=frames,
        allowed_collision_matrix=moveit.AllowedCollisionMatrix(
            entry_names=list(matrix.names),
            entry_values=[moveit.AllowedCollisionEntry(enabled=row) for row in matrix.rows],
            default_entry_names=list(matrix.default_names),
            default_entry_values=list(matrix.defaults),
        ),
        link_padding=[moveit.LinkPadding(link_name=link, padding=metres) for link, metres in listing.padding.items()],
        link_scale=[moveit.LinkScale(link_name=link, scale=scale) for link, scale in listing.scales.items()],
        object_colors=[moveit.ObjectColor(id=name, color=color) for name, color in listing.colors.items()],
        is_diff=listing.is_diff,
        world=_write_world(listing),
    )


def write_contact(bodies: Sequence[tuple[str, int]], root: str) -> Any:
    """Return a ContactInformation that names two bodies."""
    message = moveit.ContactInformation(header=Header(frame_id=root))
    (message.contact_body_1, message.body_type_1), (message.contact_body_2, message.body_type_2) = bodies
    return message


def write_start(here: RequestScene, *, as_arrays: bool = False) -> Any:
    """Return the RobotState that a motion starts from."""
    joints, attached = all_joints(here.context, here.start), attached_objects(here.things, as_arrays=as_arrays)
    return write_state(joints, attached, here.context.bases(here.frames.root_pose))


def write_display(here: RequestScene, trajectories: Sequence[Trajectory]) -> Any:
    """Return a DisplayTrajectory, whose meshes are arrays."""
    return moveit.DisplayTrajectory(
        model_id=here.planner.robot.name,
        trajectory=[write_trajectory(each, here.context.planning_frame) for each in trajectories],
        trajectory_start=write_start(here, as_arrays=True),
    )
