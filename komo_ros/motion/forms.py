"""The built-in maps of frames as gauges, which a search and the optimizer read in kernels.

A map is known by its exact type, so a user's subclass is read through its own `evaluate`, as the validator reads all.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from komo_ros.collision.world import World
from komo_ros.common.arrays import Array, Records
from komo_ros.kinematics.engine import KinematicEngine
from komo_ros.kinematics.gauges import (
    AXES,
    FEATURES,
    ORIGIN,
    QUATERNION,
    Form,
    Gauges,
    blank_table,
    gauges_of,
    read_along,
)
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.motion.frame_maps import Axis, AxisProduct, FramePose, Line, Orientation, Position, Segment
from komo_ros.motion.task_map import TaskMap, values_of
from komo_ros.motion.tool_maps import ToolPose

Reader = Callable[[Array], tuple[Array, Array]]

FORMS: dict[type, Callable[[Any], Form | None]] = {}  # the planner's own maps add theirs
ENTRIES = np.eye(FEATURES, FEATURES + 3)  # the table of the features themselves


def _form(task_map: Any, table: Array) -> Form | None:
    return Form(task_map.frame, task_map.relative_to, table) if task_map.minus is None else None


def axis_table(axis: Any) -> Array:
    """Return the table of a direction that is fixed in the frame."""
    return np.asarray((np.array(axis) @ ENTRIES[AXES].reshape(3, -1)).reshape(3, -1))


def offsets_table(point: Any, directions: Array) -> Array:
    """Return the table of how far the origin is past a point, along each of some directions."""
    table = blank_table(len(directions))
    table[:, ORIGIN], table[:, FEATURES] = directions, -directions @ point
    return table


def _segment(segment: Segment) -> Form | None:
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
        ToolPose: lambda each: Form(each.frame, None, _tool_table(tuple(each.columns), each.scale)),
    }
)


def form_of(task_map: TaskMap) -> Form | None:
    """Return the map as a form, if it is one. A quaternion in it may have either sign."""
    make = FORMS.get(type(task_map))
    return make(task_map) if make else None


def gauges_for(task_map: TaskMap, engine: KinematicEngine) -> tuple[Records, Gauges] | None:
    """Return the carriers and the gauges from which kernels can read a map, if there are any."""
    if type(engine) in (World, Kinematics) and (form := form_of(task_map)):
        skeleton = engine.skeleton  # type: ignore[attr-defined]
        return skeleton.carriers, gauges_of(skeleton, [form])
    return None


def reader_of(task_map: TaskMap, engine: KinematicEngine) -> Reader:
    """Return the quickest way to `values_of` a map at configurations (S, n) in C order."""
    read = gauges_for(task_map, engine)
    return functools.partial(read_along, *read) if read else functools.partial(values_of, task_map, engine)
