"""The built-in task maps in a form that kernels evaluate and differentiate without calling Python.

Each is affine in 16 *features* of one frame's pose against another: its origin, its three axes, and four numbers that
depend on the map's `kind`, by default the quaternion. So one table of weights, its *form*, describes it.

A map is known by its exact type, so a user's subclass is read through its own `evaluate`, as the validator reads all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inline_kernel, inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import (
    ZERO,
    Transform,
    Vector,
    add,
    add_scaled,
    compose,
    cross,
    dot,
    load,
    norm,
    relative,
    rotate,
    scale,
    sub,
    vector,
)
from komo_ros.kinematics.kinematics import KinematicEngine, Kinematics
from komo_ros.kinematics.tree import forward_kinematics, twist
from komo_ros.tasks.frame_maps import Axis, AxisProduct, FramePose, Line, Orientation, Position, Segment, ToolPose
from komo_ros.tasks.regions import AxisCone, JointRegion, OrientationRegion, PositionRegion
from komo_ros.tasks.task_map import TaskMap, values_of

ORIGIN, AXES, QUATERNION, FEATURES = slice(0, 3), slice(3, 12), slice(12, 16), 16
_OF_KIND, _BIAS, _LOW, _HIGH = 12, FEATURES, FEATURES + 1, FEATURES + 2  # columns of a table
ENTRIES = np.eye(FEATURES, FEATURES + 3)  # the table of the features themselves

# What the last features are: the quaternion (x, y, z, w); intrinsic x, y, z Euler angles; the rotation vector; how far
# the origin is outside the nearest of some convex solids; a joint's position.
_QUATERNION, _EULER_ANGLES, _ROTATION_VECTOR, _HEIGHT, _JOINT = range(5)

# A face of a solid is a plane `direction @ p + bias = 0`, or is `-bias` from the line through `center` along that.
FACE = np.dtype(
    [("direction", "f8", (3,)), ("center", "f8", (3,)), ("bias", "f8"), ("is_round", "i8"), ("solid", "i8")]
)
FRAME = np.dtype(
    [
        ("offsets", "f8", (2, 4, 3)),  # of the frame and of its base, on their bodies
        ("bodies", "i8", (2,)),
        ("near", "f8", (4,)),  # the quaternion takes the sign that is nearest to this
        ("count", "i8"),  # of its entries
        ("kind", "i8"),
        ("joint", "i8"),  # its index, if the kind is a joint's position
        ("faces", "i8", (2,)),  # the first of its faces, and the one after the last
    ]
)
_ROOT = 0, np.eye(4)
_NO_FACES: Records = np.zeros(0, FACE)

Reader = Callable[[Array], tuple[Array, Array]]


class AffinePoseMap(NamedTuple):
    """Entry i is `table[i, :16] @ features + bias`, less the nearest value in a dead zone from `low` to `high`.

    The rotation is read as `before @ R @ after`, and the origin is moved to `point` of the frame.
    """

    frame: str | None  # None is the root, here and in `base`
    base: str | None
    table: Array  # (d, 19): the weights, then the bias, low and high
    before: Array | None = None
    after: Array | None = None
    near: Sequence[float] | Array = (0.0, 0.0, 0.0, 1.0)
    kind: int = _QUATERNION
    point: Sequence[float] | None = None
    faces: Records = _NO_FACES
    joint: str | None = None


class CompiledMaps(NamedTuple):
    """Some forms, with their names resolved on a robot. The entries of all follow each other."""

    frames: Records
    table: Array
    faces: Records


def blank_table(count: int) -> Array:
    """Return a form's table in which all is zero."""
    return np.zeros((count, FEATURES + 3))


def compile_maps(engine: CollisionWorld | Kinematics, forms: Sequence[AffinePoseMap]) -> CompiledMaps:
    """Resolve the names."""
    frames, faces = np.empty(len(forms), FRAME), _NO_FACES
    for i, form in enumerate(forms):
        (body, T), (base, T_base) = (engine.kinematic_tree.placement(name) if name else _ROOT for name in form[:2])
        offsets = np.array([T[:3].T, T_base[:3].T])
        if form.point is not None:
            offsets[0, 3] += T[:3, :3] @ form.point
        if form.after is not None:
            offsets[0, :3] = form.after.T @ offsets[0, :3]
        if form.before is not None:
            offsets[1, :3] = form.before @ offsets[1, :3]
        joint = engine.joint_names.index(form.joint) if form.joint else 0
        span = len(faces), len(faces) + len(form.faces)
        frames[i] = offsets, (body, base), form.near, len(form.table), form.kind, joint, span
        if len(form.faces):
            faces = np.concatenate([faces, form.faces], dtype=FACE)
    return CompiledMaps(frames, np.concatenate([blank_table(0), *(form.table for form in forms)]), faces)


@inner_kernel
def _quaternion(T: Transform, near: Array) -> tuple[Vector, float]:
    """Each of these four is the quaternion times one of its entries; the largest is the most exact."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz), _ = T
    v, s = (yz - zy, zx - xz, xy - yx), 1.0 + xx + yy + zz
    if xx + yy + zz < max(xx, yy, zz):
        if xx >= max(yy, zz):
            v, s = (1.0 + xx - yy - zz, xy + yx, xz + zx), yz - zy
        elif yy >= zz:
            v, s = (xy + yx, 1.0 - xx + yy - zz, yz + zy), zx - xz
        else:
            v, s = (xz + zx, yz + zy, 1.0 - xx - yy + zz), xy - yx
    factor = (1.0 if dot(v, vector(near)) + s * near[3] >= 0.0 else -1.0) / np.sqrt(dot(v, v) + s * s)
    return scale(v, factor), s * factor


@inner_kernel
def _above(face: Record, point: Vector) -> tuple[float, Vector]:
    """Return a point's height above a face, and the normal there."""
    direction, offset = vector(face.direction), sub(point, vector(face.center))
    if not face.is_round:
        return dot(direction, offset) + face.bias, direction
    out = add_scaled(offset, direction, -dot(offset, direction))
    return norm(out) + face.bias, scale(out, 1.0 / max(norm(out), 1e-12))


@inner_kernel
def _height(faces: Records, point: Vector) -> tuple[float, Vector]:
    """Return the least, over the solids, of a point's greatest height above a face. Also return the normal there."""
    nearest, highest = -1, 0
    for f in range(len(faces)):
        if _above(faces[f], point)[0] > _above(faces[highest], point)[0]:
            highest = f
        if f + 1 == len(faces) or faces[f + 1].solid != faces[f].solid:
            if nearest < 0 or _above(faces[highest], point)[0] < _above(faces[nearest], point)[0]:
                nearest = highest
            highest = f + 1
    return _above(faces[nearest], point)


@inline_kernel
def _weigh_kind(frame: Record, faces: Records, T: Transform, q: Array, weights: Array) -> tuple[float, Vector, Vector]:
    """Return the weighted sum of the features of a frame's kind, and its gradients by a shift and by a turn."""
    u = vector(weights)
    if dot(u, u) == 0.0 and weights[3] == 0.0:
        return 0.0, ZERO, ZERO
    if frame.kind == _JOINT:
        return u[0] * q[frame.joint], ZERO, ZERO
    if frame.kind == _HEIGHT:
        height, normal = _height(faces[frame.faces[0] : frame.faces[1]], T[3])
        return u[0] * height, scale(normal, u[0]), ZERO
    if frame.kind == _EULER_ANGLES:
        x, z = np.arctan2(-T[2][1], T[2][2]), np.arctan2(-T[1][0], T[0][0])
        y = np.arctan2(T[2][0], np.hypot(T[2][1], T[2][2]))
        sine, cosine, by_z = np.sin(x), np.cos(x), (u[2] - u[0] * np.sin(y)) / max(np.cos(y), 1e-6)
        return dot(u, (x, y, z)), ZERO, (u[0], u[1] * cosine - by_z * sine, u[1] * sine + by_z * cosine)
    v, s = _quaternion(T, frame.near)
    if frame.kind == _ROTATION_VECTOR:
        half = np.arctan2(norm(v), s)
        turn, half = scale(v, 2.0 * half / max(norm(v), 1e-300)), max(half, 5e-5)
        once, bend = cross(turn, u), (1.0 - half / np.tan(half)) / (2.0 * half) ** 2
        return dot(u, turn), ZERO, add_scaled(add_scaled(u, once, 0.5), cross(turn, once), bend)
    return dot(u, v) + weights[3] * s, ZERO, scale(add_scaled(add_scaled(cross(v, u), u, s), v, -weights[3]), 0.5)


@inner_kernel
def _read_frame(
    bodies: Records,
    maps: CompiledMaps,
    frame: Record,
    first: int,
    q: Array,
    poses: Array,
    values: Array,
    jacobian: Array,
) -> None:
    """Write the entries of one form, which begin at `first`."""
    T_world = compose(load(poses[frame.bodies[0]]), load(frame.offsets[0]))
    T_base = compose(load(poses[frame.bodies[1]]), load(frame.offsets[1]))
    T = relative(T_base, T_world)
    for i in range(first, first + frame.count):
        w = maps.table[i]
        value, push, turn = _weigh_kind(frame, maps.faces, T, q, w[_OF_KIND:])
        origin, x, y, z = vector(w), vector(w[3:]), vector(w[6:]), vector(w[9:])
        value += dot(origin, T[3]) + dot(x, T[0]) + dot(y, T[1]) + dot(z, T[2]) + w[_BIAS]
        values[i] = value - min(max(value, w[_LOW]), w[_HIGH])
        for j in range(jacobian.shape[1]):
            jacobian[i, j] = 0.0
        if values[i] == 0.0 and w[_LOW] < w[_HIGH]:
            continue
        if frame.kind == _JOINT:
            jacobian[i, frame.joint] = w[_OF_KIND]
        turn = add(turn, add(add(cross(T[0], x), cross(T[1], y)), cross(T[2], z)))
        push, turn = rotate(T_base, add(push, origin)), rotate(T_base, turn)
        for side in range(2):
            c = frame.bodies[side]
            while c > 0:
                if bodies[c].variable >= 0:
                    linear, angular = twist(bodies[c], poses[c], T_world[3])
                    jacobian[i, bodies[c].variable] += (1 - 2 * side) * (dot(push, linear) + dot(turn, angular))
                c = bodies[c].parent


@shared_kernel
def read_maps(
    bodies: Records, compiled_maps: CompiledMaps, q: Array, poses: Array, values: Array, jacobian: Array
) -> None:
    """Write all entries (d,) and their Jacobian (d, n) at a configuration. `poses` is scratch for the bodies."""
    forward_kinematics(bodies, q, poses)
    first = 0
    for frame in compiled_maps.frames:
        _read_frame(bodies, compiled_maps, frame, first, q, poses, values, jacobian)
        first += frame.count


@kernel
def read_along(bodies: Records, compiled_maps: CompiledMaps, path: Array) -> tuple[Array, Array]:
    """Return the entries (S, d) and their Jacobian (S, d, n) at each row of `path`."""
    (count, n), size, poses = path.shape, len(compiled_maps.table), np.empty((len(bodies), 4, 3))
    values, jacobian = np.empty((count, size)), np.empty((count, size, n))
    for s in range(count):
        read_maps(bodies, compiled_maps, path[s], poses, values[s], jacobian[s])
    return values, jacobian


FORMS: dict[type, Callable[[Any], AffinePoseMap | None]] = {}  # the planner's own maps add theirs


def _form(task_map: Any, table: Array) -> AffinePoseMap | None:
    return AffinePoseMap(task_map.frame, task_map.relative_to, table) if task_map.minus is None else None


def axis_table(axis: Any) -> Array:
    """Return the table of a direction that is fixed in the frame."""
    return np.asarray((np.array(axis) @ ENTRIES[AXES].reshape(3, -1)).reshape(3, -1))


def offsets_table(point: Any, directions: Array) -> Array:
    """Return the table of how far the origin is past a point, along each of some directions."""
    table = blank_table(len(directions))
    table[:, ORIGIN], table[:, FEATURES] = directions, -directions @ point
    return table


def _segment(segment: Segment) -> AffinePoseMap | None:
    table = offsets_table(segment.first, segment.axes)
    table[0, -1] = segment.length
    return _form(segment, table)


@functools.cache
def _tool_table(columns: tuple[int, ...], scale: float) -> Array:
    return np.vstack([ENTRIES[ORIGIN], *(scale * ENTRIES[AXES][3 * k : 3 * k + 3] for k in columns)])


def _range_table(weights: Array, lower: Any, upper: Any) -> Array:
    """Return the table of how far sums of a kind's features are above `upper`, and then how far below `lower`."""
    table = blank_table(2 * len(weights))
    table[:, _OF_KIND : _OF_KIND + weights.shape[1]] = np.vstack([weights, -weights])
    table[:, _BIAS] = np.hstack([-upper, lower])
    return table


def _joint_region(region: JointRegion) -> AffinePoseMap:
    table = _range_table(np.ones((1, 1)), region.lower, region.upper)
    return AffinePoseMap(None, None, table, kind=_JOINT, joint=region.joint)


def _position_region(region: PositionRegion) -> AffinePoseMap:
    """One solid has an entry for each face, and several have one for them all."""
    faces: list[tuple[object, ...]] = []
    planes = region.solids[0].planes if len(region.solids) == 1 else np.zeros((0, 4))
    for index, solid in enumerate(region.solids):
        faces += [(plane[:3], ZERO, plane[3], False, index) for plane in solid.planes[len(planes) :]]
        faces += [(solid.axis, solid.middle, -solid.radius, True, index)] if solid.radius else []
    table = blank_table(len(planes) + bool(faces))
    table[: len(planes), ORIGIN], table[: len(planes), _BIAS] = planes[:, :3], planes[:, 3]
    table[len(planes) :, _OF_KIND] = 1.0
    return AffinePoseMap(
        region.frame, region.relative_to, table, kind=_HEIGHT, point=region.point, faces=np.array(faces, FACE)
    )


def _orientation_region(region: OrientationRegion) -> AffinePoseMap:
    if not region.bounded.any():
        return AffinePoseMap(None, None, -np.pi * np.eye(1, FEATURES + 3, _BIAS))
    allowed = region.tolerances[region.bounded]
    table = _range_table(region.axes.T[region.bounded], -allowed, allowed)
    if region.as_vector:
        return AffinePoseMap(region.frame, region.relative_to, table, after=region.wanted.T, kind=_ROTATION_VECTOR)
    return AffinePoseMap(region.frame, region.relative_to, table, before=region.wanted.T, kind=_EULER_ANGLES)


def _cone(cone: AxisCone) -> AffinePoseMap:
    table = cone.normals @ axis_table((0.0, 0.0, 1.0))
    table[:, _BIAS] = cone.bias
    return AffinePoseMap(cone.frame, cone.relative_to, table)


FORMS.update(
    {
        Position: lambda each: _form(each, ENTRIES[ORIGIN]),
        Orientation: lambda each: _form(each, ENTRIES[QUATERNION]),
        FramePose: lambda each: _form(each, np.vstack([ENTRIES[ORIGIN], ENTRIES[QUATERNION]])),
        Axis: lambda each: _form(each, axis_table(each.axis)),
        AxisProduct: lambda each: _form(each, np.array([each.other_axis]) @ axis_table(each.axis)),
        Line: lambda each: _form(each, offsets_table(each.point, each.across)),
        Segment: _segment,
        AxisCone: _cone,
        JointRegion: _joint_region,
        PositionRegion: _position_region,
        OrientationRegion: _orientation_region,
        ToolPose: lambda each: _form(each, _tool_table(tuple(each.columns), each.scale)),
    }
)


def form_of(task_map: TaskMap) -> AffinePoseMap | None:
    """Return the map as a form, if it is one. A quaternion in it may have either sign."""
    make = FORMS.get(type(task_map))
    return make(task_map) if make else None


def has_kernels(engine: KinematicEngine) -> TypeGuard[Kinematics]:
    """Return whether kernels can read maps on an engine. A user's own, or a subclass, is read through its `frame`."""
    return type(engine) in (CollisionWorld, Kinematics)


def reader_of(task_map: TaskMap, engine: KinematicEngine) -> Reader:
    """Return the quickest way to `values_of` a map at configurations (S, n) in C order."""
    if has_kernels(engine) and (form := form_of(task_map)):
        return functools.partial(read_along, engine.kinematic_tree.bodies, compile_maps(engine, [form]))
    return functools.partial(values_of, task_map, engine)
