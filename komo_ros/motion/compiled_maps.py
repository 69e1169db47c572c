"""The built-in maps of frames as gauges, which a search and the optimizer read in kernels.

A map is known by its exact type, so a user's subclass is read through its own `evaluate`, as the validator reads all.

Gauges: quantities that are affine in one frame's pose against another, which kernels can read and differentiate.

A pose has 16 features: its origin, its three axes, and its quaternion (x, y, z, w).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from komo_ros.collision.world import CollisionWorld
from komo_ros.common.arrays import Array, Record, Records
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
from komo_ros.jit.vectors import (
    Transform,
    Vector,
    add,
    add_scaled,
    compose,
    cross,
    dot,
    load,
    relative,
    rotate,
    scale,
    vector,
)
from komo_ros.kinematics.forward import forward_kinematics, twist
from komo_ros.kinematics.kinematics import KinematicEngine, Kinematics
from komo_ros.kinematics.tree import KinematicTree
from komo_ros.tasks.frame_maps import Axis, AxisProduct, FramePose, Line, Orientation, Position, Segment, ToolPose
from komo_ros.tasks.task_map import TaskMap, values_of

ORIGIN, AXES, QUATERNION, FEATURES = slice(0, 3), slice(3, 12), slice(12, 16), 16

FRAME = np.dtype(
    [
        ("offsets", "f8", (2, 4, 3)),  # of the frame and of its base, on their bodies
        ("bodies", "i8", (2,)),
        ("near", "f8", (4,)),  # the quaternion takes the sign that is nearest to this
        ("count", "i8"),  # of its entries
    ]
)
_BIAS, _LOW, _HIGH = range(FEATURES, FEATURES + 3)
_ROOT = 0, np.eye(4)


Reader = Callable[[Array], tuple[Array, Array]]
ENTRIES = np.eye(FEATURES, FEATURES + 3)  # the table of the features themselves


class AffinePoseMap(NamedTuple):
    """Entry i is `table[i, :16] @ features + bias`, less the nearest value in a dead zone from `low` to `high`.

    The rotation is read as `before @ R @ after`.
    """

    frame: str
    base: str | None
    table: Array  # (d, 19): the weights, then the bias, low and high
    before: Array | None = None
    after: Array | None = None
    near: Sequence[float] | Array = (0.0, 0.0, 0.0, 1.0)


class CompiledMaps(NamedTuple):
    """Some forms on a robot. The entries of all follow each other."""

    frames: Records
    table: Array


def blank_table(count: int) -> Array:
    """Return a form's table in which all is zero."""
    return np.zeros((count, FEATURES + 3))


def compile_maps(kinematic_tree: KinematicTree, forms: Sequence[AffinePoseMap]) -> CompiledMaps:
    """Resolve the names."""
    frames = np.empty(len(forms), FRAME)
    for i, form in enumerate(forms):
        (body, T), (base, T_base) = (
            kinematic_tree.placement(form.frame),
            kinematic_tree.placement(form.base) if form.base else _ROOT,
        )
        offsets = frames["offsets"][i]
        offsets[0], offsets[1] = T[:3].T, T_base[:3].T
        if form.after is not None:
            offsets[0, :3] = form.after.T @ offsets[0, :3]
        if form.before is not None:
            offsets[1, :3] = form.before @ offsets[1, :3]
        frames["bodies"][i], frames["near"][i], frames["count"][i] = (body, base), form.near, len(form.table)
    return CompiledMaps(frames, np.concatenate([form.table for form in forms]))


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
def _read_frame(bodies: Records, poses: Array, frame: Record, table: Array, values: Array, jacobian: Array) -> None:
    T_world = compose(load(poses[frame.bodies[0]]), load(frame.offsets[0]))
    T_base = compose(load(poses[frame.bodies[1]]), load(frame.offsets[1]))
    T = relative(T_base, T_world)
    v, s = _quaternion(T, frame.near)
    for i in range(frame.count):
        w = table[i]
        push, x, y, z, u = vector(w), vector(w[3:]), vector(w[6:]), vector(w[9:]), vector(w[12:])
        value = dot(push, T[3]) + dot(x, T[0]) + dot(y, T[1]) + dot(z, T[2]) + dot(u, v) + w[15] * s + w[_BIAS]
        values[i] = value - min(max(value, w[_LOW]), w[_HIGH])
        for j in range(jacobian.shape[1]):
            jacobian[i, j] = 0.0
        if values[i] == 0.0 and w[_LOW] < w[_HIGH]:
            continue
        turn = add(add(cross(T[0], x), cross(T[1], y)), cross(T[2], z))
        turn = add_scaled(turn, add_scaled(add_scaled(cross(v, u), u, s), v, -w[15]), 0.5)
        push, turn = rotate(T_base, push), rotate(T_base, turn)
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
        _read_frame(bodies, poses, frame, compiled_maps.table[first:], values[first:], jacobian[first:])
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


FORMS.update(
    {
        Position: lambda each: _form(each, ENTRIES[ORIGIN]),
        Orientation: lambda each: _form(each, ENTRIES[QUATERNION]),
        FramePose: lambda each: _form(each, np.vstack([ENTRIES[ORIGIN], ENTRIES[QUATERNION]])),
        Axis: lambda each: _form(each, axis_table(each.axis)),
        AxisProduct: lambda each: _form(each, np.array([each.other_axis]) @ axis_table(each.axis)),
        Line: lambda each: _form(each, offsets_table(each.point, each.across)),
        Segment: _segment,
        ToolPose: lambda each: AffinePoseMap(each.frame, None, _tool_table(tuple(each.columns), each.scale)),
    }
)


def form_of(task_map: TaskMap) -> AffinePoseMap | None:
    """Return the map as a form, if it is one. A quaternion in it may have either sign."""
    make = FORMS.get(type(task_map))
    return make(task_map) if make else None


def compiled_maps_for(task_map: TaskMap, engine: KinematicEngine) -> tuple[Records, CompiledMaps] | None:
    """Return the bodies and the gauges from which kernels can read a map, if there are any."""
    if type(engine) in (CollisionWorld, Kinematics) and (form := form_of(task_map)):
        kinematic_tree = engine.kinematic_tree  # type: ignore[attr-defined]
        return kinematic_tree.bodies, compile_maps(kinematic_tree, [form])
    return None


def reader_of(task_map: TaskMap, engine: KinematicEngine) -> Reader:
    """Return the quickest way to `values_of` a map at configurations (S, n) in C order."""
    read = compiled_maps_for(task_map, engine)
    return functools.partial(read_along, *read) if read else functools.partial(values_of, task_map, engine)
