"""The library's types to ROS messages."""

import array
from collections.abc import Iterable, Mapping
from typing import Any

import geometry_msgs.msg as geometry
import komo_interfaces.msg as interfaces
import numpy as np
import shape_msgs.msg as shapes
from builtin_interfaces.msg import Duration
from diagnostic_msgs.msg import KeyValue
from komo_interfaces.action import MoveTo
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from komo_ros.collision.scene import Obstacle
from komo_ros.common.arrays import Array, GradualList
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Box, Cylinder, Mesh, Pose, Sphere, mesh_source
from komo_ros.planning.base.request import (
    ARC_POINTS,
    Attach,
    Call,
    Detach,
    Goal,
    JointGoal,
    Move,
    NamedGoal,
    Result,
    Step,
    Wait,
)
from komo_ros.trajectory.trajectory import Trajectory

GOAL_LIMITS = ("tool_speed", "min_tool_speed", "tool_acceleration", "max_tilt")  # in a message, zero means none


def _floats(values: Array) -> "array.array[float]":
    return array.array("d", values.tobytes())


def _split(seconds: float) -> tuple[int, int]:
    return divmod(round(seconds * 1e9), 10**9)


def key_values(pairs: Iterable[tuple[str, object]]) -> list[Any]:
    """Return diagnostic_msgs/KeyValue messages."""
    return [KeyValue(key=key, value=str(value)) for key, value in pairs]


def text(words: str) -> str:
    """Return a string that a message can carry: what UTF-8 cannot encode is replaced."""
    return words.encode(errors="replace").decode()


def status(result: Result) -> Any:
    """Return a Status."""
    message, *warnings = map(text, (result.message, *result.warnings))
    return interfaces.Status(code=int(result.status), message=message, warnings=warnings)


def duration(seconds: float) -> Any:
    """Return a Duration."""
    sec, nanosec = _split(seconds)
    return Duration(sec=sec, nanosec=nanosec)


def joint_state(positions: Mapping[str, float]) -> Any:
    """Return a JointState."""
    return JointState(name=list(positions), position=[float(value) for value in positions.values()])


def trajectory(source: Trajectory | None, stamp: float = 0.0) -> Any:
    """Return a JointTrajectory, which is empty for None. A zero stamp means that it starts when it is received."""
    message = JointTrajectory()
    if source is not None:
        message.joint_names = list(source.joint_names)
        message.header.stamp.sec, message.header.stamp.nanosec = _split(stamp)
        for t, q, v, a in zip(
            source.times.tolist(), source.positions, source.velocities, source.accelerations, strict=True
        ):
            point = JointTrajectoryPoint(positions=_floats(q), velocities=_floats(v), accelerations=_floats(a))
            point.time_from_start.sec, point.time_from_start.nanosec = _split(t)
            message.points.append(point)
    return message


def report(result: Result, whole: Result, stamp: Any) -> Any:
    """Return the CostReport of one motion, with the times and parameters of the `whole` request."""
    values = whole.parameters.values()
    message = interfaces.CostReport(
        cost=result.report.cost,
        violation=result.report.violation,
        planning_time=whole.planning_time,
        clearance=result.clearance or 0.0,
        phase_times=key_values(whole.phase_times.items()),
        parameters=[f"{name}={value}" for name, value in values.items()],
        parameter_sources=[whole.parameters.source(name) for name in values],
        effort_joints=list(result.effort_shares),
        effort_shares=list(result.effort_shares.values()),
        limited_by=list(result.limited_by or ()),
    )
    message.header.stamp = stamp
    message.tasks = [
        interfaces.TaskReport(
            name=task.name,
            mode=int(task.mode),
            cost=task.cost,
            violation=task.violation,
            step_costs=_floats(task.step_costs),
            step_violations=_floats(task.step_violations),
        )
        for task in result.report.tasks
    ]
    return message


def points(rows: Array) -> list[Any]:
    """Return geometry_msgs/Point messages."""
    return GradualList(geometry.Point(x=x, y=y, z=z) for x, y, z in map(np.ndarray.tolist, rows))


def pose(source: Pose) -> Any:
    """Return a geometry_msgs/Pose."""
    position, orientation = (dict(zip("xyzw", part, strict=False)) for part in (source.position, source.orientation))
    return geometry.Pose(position=geometry.Point(**position), orientation=geometry.Quaternion(**orientation))


def stamped(source: Pose, frame: str) -> Any:
    """Return a geometry_msgs/PoseStamped."""
    message = geometry.PoseStamped(pose=pose(source))
    message.header.frame_id = frame
    return message


def _goal_fields(goal: Goal, root: str) -> dict[str, Any]:
    if isinstance(goal, NamedGoal):
        return {"named_goal": goal.name}
    if isinstance(goal, JointGoal):
        assert isinstance(goal.joints, Mapping)
        return {"joint_goal": joint_state(goal.joints)}
    if goal.workpiece and goal.relative_to:
        raise InvalidInput("a message cannot have both relative_to and a workpiece")
    frame = goal.workpiece or goal.relative_to or root
    fields = {name: getattr(goal, name) for name in ("frame", "align_axes", "cartesian", "blend")}
    fields |= {name: [stamped(each, frame) for each in getattr(goal, name)] for name in ("any_of", "through")}
    for name in (name for name in ARC_POINTS if getattr(goal, name)):
        at = stamped(Pose(getattr(goal, name)), frame)
        fields[name] = [geometry.PointStamped(header=at.header, point=at.pose.position)]
    for name in ("approach", "depart"):
        if (way := getattr(goal, name)) is not None:
            direction = geometry.Vector3(**dict(zip("xyz", way.direction, strict=True)))
            fields[name] = interfaces.Straight(
                direction=direction, distance=way.distance, axes=way.axes, speed=way.speed or 0.0
            )
    bits = goal.keep_orientation * MoveTo.Goal.KEEP_ORIENTATION | goal.straight_line * MoveTo.Goal.STRAIGHT_LINE
    fields |= {name: getattr(goal, name) or 0.0 for name in GOAL_LIMITS}
    fields |= {"posture": joint_state(goal.posture), "scores": list(goal.scores), "workpiece": goal.workpiece or ""}
    return fields | {"target": stamped(goal.pose, frame), "path_constraint": bits}


def step(source: Step, root: str) -> Any:
    """Return a Step. A joint goal must name its joints, and a step's tasks are refused."""
    if isinstance(source, Attach):
        return interfaces.Step(
            attach=interfaces.Attachment(name=source.object, link=source.link, touch_links=list(source.touch_links))
        )
    if isinstance(source, Detach):
        return interfaces.Step(detach=source.object)
    if isinstance(source, Wait):
        return interfaces.Step(wait=source.seconds)
    if isinstance(source, Call):
        value = [] if source.value is None else [source.value]
        return interfaces.Step(call=interfaces.Call(service=source.service, value=value))
    move = source if isinstance(source, Move) else Move(source)
    if move.tasks:
        raise InvalidInput("a step's tasks cannot be turned into messages; add Task messages to the Step")
    return interfaces.Step(
        group=move.group or "",
        parameters=[f"{name}={value}" for name, value in move.parameters.items()],
        joint_ranges=[
            interfaces.JointRange(joint=name, lower=low, upper=high) for name, (low, high) in move.joint_ranges.items()
        ],
        stop=move.stop,
        concurrent=move.concurrent,
        blend_radius=move.blend_radius,
        **_goal_fields(move.goal, root),
    )


def primitive(shape: Box | Sphere | Cylinder) -> Any:
    """Return a shape_msgs/SolidPrimitive."""
    if isinstance(shape, Box):
        return shapes.SolidPrimitive(type=shapes.SolidPrimitive.BOX, dimensions=list(shape.size))
    if isinstance(shape, Sphere):
        return shapes.SolidPrimitive(type=shapes.SolidPrimitive.SPHERE, dimensions=[shape.radius])
    return shapes.SolidPrimitive(type=shapes.SolidPrimitive.CYLINDER, dimensions=[shape.height, shape.radius])


def triangles(mesh: Mesh) -> Any:
    """Return a shape_msgs/Mesh."""
    faces = GradualList(shapes.MeshTriangle(vertex_indices=face.tolist()) for face in mesh.faces)
    return shapes.Mesh(vertices=points(mesh.vertices), triangles=faces)


def obstacle(source: Obstacle, root: str) -> Any:
    """Return an Obstacle. A cloud or a capsule has no shape in it."""
    message, shape = interfaces.Obstacle(name=source.name, pose=stamped(source.pose, source.link or root)), source.shape
    message.mass, message.center_of_mass = source.mass, list(source.center_of_mass or ())
    if isinstance(shape, Box | Sphere | Cylinder):
        message.primitive = primitive(shape)
    elif isinstance(shape, Mesh) and (file := mesh_source(shape)):
        message.mesh_uri, message.mesh_scale = file[0].as_uri(), list(file[1])
    elif isinstance(shape, Mesh):
        message.mesh = triangles(shape)
    return message
