"""Task maps by name, for problem files and ROS. Other packages add theirs as entry points."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import entry_points

from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.tasks.collision_maps import Collisions, Distance
from komo_ros.tasks.frame_maps import Axis, AxisProduct, FramePose, Gaze, Line, Orientation, Position
from komo_ros.tasks.joint_maps import CenterOfMass, EffortLimits, JointLimits, JointState, Manipulability, Time, Torque
from komo_ros.tasks.task_map import TaskMap

ENTRY_POINT_GROUP = "komo_ros.task_maps"

BUILT_IN: dict[str, Callable[..., TaskMap]] = {
    "position": Position,
    "orientation": Orientation,
    "pose": FramePose,
    "axis": Axis,
    "axis_product": AxisProduct,
    "gaze": Gaze,
    "line": Line,
    "distance": Distance,
    "collisions": Collisions,
    "joint_state": JointState,
    "joint_limits": JointLimits,
    "center_of_mass": CenterOfMass,
    "manipulability": Manipulability,
    "torque": Torque,
    "effort_limits": EffortLimits,
    "time": Time,
}


@functools.cache
def _offered(name: str) -> Callable[..., TaskMap]:
    points = entry_points(group=ENTRY_POINT_GROUP)
    if name not in points.names:
        raise InvalidInput(unknown("task map", name, [*BUILT_IN, *points.names]))
    factory: Callable[..., TaskMap] = points[name].load()
    return factory


def make_map(name: str, frames: Sequence[str], arguments: Mapping[str, object]) -> TaskMap:
    """Return the map `name`, called with the frames by position and the arguments by name."""
    factory = BUILT_IN.get(name) or _offered(name)
    signature = inspect.signature(factory)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        for key in arguments:
            if key not in signature.parameters:
                raise InvalidInput(f"map '{name}': {unknown('argument', key, signature.parameters)}")
    try:
        signature.bind(*frames, **arguments)
    except TypeError as error:
        raise InvalidInput(f"map '{name}' cannot take {len(frames)} frame(s) and these arguments: {error}") from None
    return factory(*frames, **arguments)
