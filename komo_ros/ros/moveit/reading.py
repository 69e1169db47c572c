"""From moveit_msgs to records. Fields that Humble's messages lack count as not set."""

from typing import Any

from komo_ros.ros.base.from_messages import seconds
from komo_ros.ros.moveit import records


def _vector(message: Any, fields: str = "xyz") -> list[float]:
    return [getattr(message, name) for name in fields]


def _solids(message: Any) -> list[records.Shapes]:
    return [
        records.Shapes(message.primitives, message.primitive_poses),
        records.Shapes(message.meshes, message.mesh_poses),
    ]


def constraints(message: Any) -> records.Constraints:
    """Return Constraints."""
    return records.Constraints(
        [
            records.JointConstraint(c.joint_name, c.position, c.tolerance_below, c.tolerance_above, c.weight)
            for c in message.joint_constraints
        ],
        [
            records.PositionConstraint(
                c.link_name, c.header.frame_id, _solids(c.constraint_region), _vector(c.target_point_offset), c.weight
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
    )


def change(message: Any) -> records.Change:
    """Return a CollisionObject."""
    geometry = [*_solids(message), records.Shapes(message.planes, message.plane_poses)]
    subframes = message.subframe_names, message.subframe_poses
    return records.Change(message.id, message.operation[0], message.header.frame_id, message.pose, geometry, *subframes)


def attached_object(message: Any) -> records.AttachedObject:
    """Return an AttachedCollisionObject."""
    return records.AttachedObject(message.link_name, change(message.object), message.touch_links)


def state(message: Any) -> records.State:
    """Return a RobotState."""
    attached = list(map(attached_object, message.attached_collision_objects))
    return records.State(message.joint_state, message.multi_dof_joint_state, attached, message.is_diff)


def scene(message: Any) -> records.SceneChange:
    """Return a PlanningScene."""
    matrix = message.allowed_collision_matrix
    rows = [row.enabled for row in matrix.entry_values]
    return records.SceneChange(
        list(map(change, message.world.collision_objects)),
        state(message.robot_state),
        records.Matrix(matrix.entry_names, rows, matrix.default_entry_names, matrix.default_entry_values),
        {each.link_name: each.padding for each in message.link_padding},
        {each.link_name: each.scale for each in message.link_scale},
        message.fixed_frame_transforms,
        bool(len(message.world.octomap.octomap.data)),
        message.is_diff,
    )


def _speeds(message: Any) -> records.Speeds:
    return records.Speeds(
        getattr(message, "max_velocity_scaling_factor", 0.0),
        getattr(message, "max_acceleration_scaling_factor", 0.0),
        getattr(message, "cartesian_speed_limited_link", getattr(message, "cartesian_speed_end_effector_link", "")),
        getattr(message, "max_cartesian_speed", 0.0),
    )


def plan_query(message: Any) -> records.PlanQuery:
    """Return a MotionPlanRequest."""
    return records.PlanQuery(
        message.group_name,
        list(map(constraints, message.goal_constraints)),
        constraints(message.path_constraints),
        state(message.start_state),
        _speeds(message),
        message.allowed_planning_time,
        message.planner_id,
        (_vector(message.workspace_parameters.min_corner), _vector(message.workspace_parameters.max_corner)),
        bool(message.trajectory_constraints.constraints),
    )


def path_query(message: Any) -> records.PathQuery:
    """Return a GetCartesianPath request."""
    return records.PathQuery(
        message.group_name,
        message.link_name,
        message.header.frame_id,
        message.waypoints,
        message.max_step,
        constraints(message.path_constraints),
        state(message.start_state),
        _speeds(message),
        (message.jump_threshold, message.prismatic_jump_threshold, message.revolute_jump_threshold),
        message.avoid_collisions,
    )


def ik_query(message: Any) -> records.IkQuery:
    """Return a PositionIKRequest."""
    return records.IkQuery(
        message.group_name,
        message.ik_link_names if message.pose_stamped_vector else [message.ik_link_name],
        message.pose_stamped_vector or [message.pose_stamped],
        state(message.robot_state),
        constraints(message.constraints),
        message.avoid_collisions,
        seconds(message.timeout),
    )


def stored(message: Any) -> records.ExecuteRequest:
    """Return an ExecuteTrajectory goal."""
    given = message.trajectory
    bases = given.multi_dof_joint_trajectory.joint_names if given.multi_dof_joint_trajectory.points else []
    return records.ExecuteRequest(given.joint_trajectory, bases, getattr(message, "controller_names", []))
