"""ROS messages to the library's types, whose constructors do the checking."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from komo_ros.common import sizes
from komo_ros.common.arrays import Array, GradualList
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import parse_document
from komo_ros.description.model import Robot
from komo_ros.description.shapes import Mesh, Pose, Shape
from komo_ros.files.problems import read_task
from komo_ros.files.scenes import MeshFiles, primitive
from komo_ros.planning.base.parameters import parse_assignments
from komo_ros.tasks.task import MODES, Task
from komo_ros.trajectory.trajectory import Trajectory

PRIMITIVES = {1: "box", 2: "sphere", 3: "cylinder"}  # the types of shape_msgs/SolidPrimitive
_PIXELS = 20_000_000  # of a cloud as it is sent; the limit on an obstacle's points applies to its cells
_FLOATS = {7: "f4", 8: "f8"}  # the types of sensor_msgs/PointField


def seconds(stamp: Any) -> float:
    """Return a Time or a Duration."""
    return float(stamp.sec + 1e-9 * stamp.nanosec)


def pose(position: Any, orientation: Any) -> Pose:
    """Return a point or a vector with a quaternion."""
    return Pose((position.x, position.y, position.z), (orientation.x, orientation.y, orientation.z, orientation.w))


def joint_values(state: Any, part: str, what: str, known: Collection[str] | None = None) -> dict[str, float]:
    """Return one of a JointState's arrays by name, for the `known` joints or for all."""
    values = getattr(state, part)
    if len(values) != len(state.name):
        raise InvalidInput(f"{what} has {len(state.name)} names and {len(values)} {part} values")
    pairs = [pair for pair in zip(state.name, values, strict=True) if known is None or pair[0] in known]
    if len(found := dict(pairs)) != len(pairs):
        raise InvalidInput(f"{what} names '{max(found, key=state.name.count)}' twice")
    return found


def start_positions(state: Any, robot: Robot, planned: Collection[str]) -> tuple[dict[str, float], tuple[str, ...]]:
    """Return the positions of a JointState, which may be a real `joint_states` message, and warnings.

    Joints of other devices are passed over, unless planned ones are missing: then they may be typos. So is a NaN,
    except in a planned joint.
    """
    known = {joint.name for joint in robot.joints}
    given, others = joint_values(state, "position", "the start", known), [n for n in state.name if n not in known]
    if others and not given.keys() >= set(planned):
        raise InvalidInput(f"the start lacks planned joints, and names an {unknown('joint', others[0], known)}")
    positions = {name: value for name, value in given.items() if name in planned or not math.isnan(value)}
    warning = f"the start has joints that are not the robot's, which were passed over: {', '.join(others[:10])}"
    return positions, (warning,) if others else ()


def point_rows(message: Any, part: str) -> Array:
    """Return the positions, velocities or accelerations (P, n) of a JointTrajectory, in its own order."""
    sizes.require_at_most(len(message.points), 10 * sizes.STEPS, "trajectory points")
    count = len(message.joint_names)
    for number, point in enumerate(message.points):
        if len(getattr(point, part)) != count:
            raise InvalidInput(f"point {number} of the trajectory has {len(getattr(point, part))} {part}, not {count}")
    return np.array([getattr(point, part) for point in message.points]).reshape(-1, count)


def trajectory(message: Any, joints: Sequence[str]) -> Trajectory:
    """Return a JointTrajectory of exactly these joints, in their order, with its times counted from its first point."""
    order = [message.joint_names.index(name) for name in joints]
    rows = [point_rows(message, part)[:, order] for part in ("positions", "velocities", "accelerations")]
    times = np.array([seconds(point.time_from_start) for point in message.points])
    return Trajectory(tuple(joints), np.round(times - times[:1], 9), *rows)


def triangles(mesh: Any, scale: Array | float = 1.0) -> Mesh:
    """Return a shape_msgs/Mesh, which may have been read as arrays. Other threads keep running, however large it is."""
    if isinstance(mesh.vertices, np.ndarray):
        return Mesh(mesh.vertices * scale, mesh.triangles)
    mesh.vertices, mesh.triangles = GradualList(mesh.vertices), GradualList(mesh.triangles)
    sizes.require_at_most(len(mesh.triangles), sizes.TRIANGLES, "triangles")
    vertices = np.fromiter(((point.x, point.y, point.z) for point in mesh.vertices), (float, 3), len(mesh.vertices))
    faces = np.fromiter((triangle.vertex_indices for triangle in mesh.triangles), (np.int64, 3), len(mesh.triangles))
    return Mesh(vertices * scale, faces)


def shape(obstacle: Any, meshes: MeshFiles) -> Shape:
    """Return the shape of an Obstacle."""
    solid, mesh = obstacle.primitive, obstacle.mesh
    is_inline = bool(len(mesh.vertices) or len(mesh.triangles))
    if bool(solid.type or solid.dimensions) + is_inline + bool(obstacle.mesh_uri) != 1:
        raise InvalidInput("give exactly one of primitive, mesh and mesh_uri")
    if obstacle.mesh_uri:
        return meshes(obstacle.mesh_uri, obstacle.mesh_scale.tolist())
    if is_inline:
        return triangles(mesh, obstacle.mesh_scale)
    if solid.type not in PRIMITIVES:
        raise InvalidInput(f"the primitive's type must be BOX, SPHERE or CYLINDER, not {solid.type}")
    return primitive(PRIMITIVES[solid.type], solid.dimensions.tolist())


def mesh_files() -> MeshFiles:
    """Return a reader for the mesh URIs of one message."""
    return MeshFiles(Path.cwd())


def parameters(message: Any, *fields: str) -> dict[str, object]:
    """Return a request's NAME=VALUE texts, and those of its own `fields` that are not zero."""
    return parse_assignments(message.parameters) | {
        name: getattr(message, name) for name in fields if getattr(message, name)
    }


def joint_ranges(messages: Any) -> dict[str, tuple[float, float]]:
    """Return JointRange messages by joint."""
    sizes.require_at_most(len(messages), sizes.LINKS, "joint_ranges")
    names = [message.joint for message in messages]
    if len(set(names)) < len(names):
        raise InvalidInput(f"joint_ranges names '{max(names, key=names.count)}' twice")
    return {message.joint: (message.lower, message.upper) for message in messages}


def task(message: Any, steps: int) -> Task:
    """Return a Task. Values by step need the number of `steps` to be told apart."""
    name, modes = message.name or message.map, dict(enumerate(MODES))
    entry = {
        "name": message.name,
        "map": message.map,
        "frames": message.frames,
        "window": message.window.tolist(),
        "order": message.order,
    }
    entry["mode"] = modes.get(message.mode, message.mode)
    entry["arguments"] = (
        parse_document(message.arguments, f"the arguments of task '{name}'") if message.arguments else None
    )
    if message.tolerance:
        entry["tolerance"] = message.tolerance
    for part in ("precision", "target"):
        values = np.array(getattr(message, part))
        if getattr(message, f"{part}_per_step"):
            if not steps or not len(values) or len(values) % steps:
                raise InvalidInput(
                    f"task '{name}' gives {len(values)} {part} values by step, so `steps` must be a divisor of that"
                )
            entry[part] = values.reshape(steps, -1)
        elif len(values):
            entry[part] = values[None]
    return read_task(entry)


def cloud_points(cloud: Any) -> Array:
    """Return the x, y and z of a PointCloud2, (P, 3), with the invalid ones."""
    sizes.require_at_most(cloud.width * cloud.height, _PIXELS, "points in one cloud")
    if not cloud.width * cloud.height:
        return np.zeros((0, 3))
    fields, columns = {field.name: field for field in cloud.fields}, []
    strides = cloud.row_step or cloud.width * cloud.point_step, cloud.point_step
    for name in "xyz":
        if name not in fields or fields[name].datatype not in _FLOATS:
            raise InvalidInput(f"the cloud has no FLOAT32 or FLOAT64 field '{name}'")
        kind = np.dtype((">" if cloud.is_bigendian else "<") + _FLOATS[fields[name].datatype])
        end = fields[name].offset + kind.itemsize
        if end > cloud.point_step or (cloud.height - 1) * strides[0] + (cloud.width - 1) * strides[1] + end > len(
            cloud.data
        ):
            raise InvalidInput(
                f"the cloud's {len(cloud.data)} bytes do not hold the {cloud.width} x {cloud.height} points"
            )
        columns.append(np.ndarray((cloud.height, cloud.width), kind, cloud.data, fields[name].offset, strides))
    return np.stack(columns, axis=-1, dtype=float).reshape(-1, 3)
