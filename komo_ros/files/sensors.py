"""Reading MoveIt's `sensors_3d.yaml`, which lists the cameras of the occupancy map."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import read_document

CLOUDS, IMAGES = (f"occupancy_map_monitor/{kind}OctomapUpdater" for kind in ("PointCloud", "DepthImage"))
_COMMON_KEYS = ("sensor_plugin", "padding_offset", "point_subsample", "max_update_rate")
_CLOUD_KEYS = ("point_cloud_topic", "max_range")
_IMAGE_KEYS = ("image_topic", "far_clipping_plane_distance", "near_clipping_plane_distance")
_MOST_SENSORS = 32
_RESOLUTIONS = 0.002, 1.0  # metres, as for the node's cloud_resolution


class Sensor(NamedTuple):
    """A topic of point clouds, or of depth images. Where a value is None, the node's parameter counts."""

    name: str
    topic: str
    max_range: float | None = None
    padding: float | None = None
    subsample: int = 1  # only every so many rows and columns count
    max_rate: float = 0.0  # clouds a second; zero means all
    is_image: bool = False
    min_depth: float = 0.0  # of an image


class Sensors(NamedTuple):
    """What a file gives, with sentences about what is not used. `frame` is the one that it wants the map in."""

    sensors: list[Sensor]
    resolution: float | None = None
    frame: str = ""
    notes: tuple[str, ...] = ()


def _sensor(name: str, entry: dict[str, Any]) -> Sensor:
    if (plugin := entry["sensor_plugin"]) not in (CLOUDS, IMAGES):
        raise InvalidInput(unknown("sensor_plugin", plugin, (CLOUDS, IMAGES)))

    def number(key: str, low: float, high: float = sizes.MAGNITUDE) -> float | None:
        return checks.number(entry[key], key, low, high) if key in entry else None

    is_image = plugin == IMAGES
    topic, far = _IMAGE_KEYS[:2] if is_image else _CLOUD_KEYS
    return Sensor(
        name,
        checks.text(entry.get(topic), topic),
        sizes.MAGNITUDE if entry.get(far) == math.inf else number(far, 0.01),
        number("padding_offset", 0, 1),
        checks.integer(entry.get("point_subsample", 1), "point_subsample", 1, 1000),
        number("max_update_rate", 0) or 0.0,
        is_image,
        number("near_clipping_plane_distance", 0) or 0.0,
    )


def _unused(entry: dict[str, Any]) -> list[str]:
    """Return the keys that ask for something, and are not read. For images, `padding_scale` is a padding by depth."""
    is_image = entry["sensor_plugin"] == IMAGES
    read = (*_COMMON_KEYS, *(_IMAGE_KEYS if is_image else _CLOUD_KEYS))
    neutral = {"padding_scale": 0 if is_image else 1, "filtered_cloud_topic": ""}
    return [key for key, value in entry.items() if key not in read and value not in (None, neutral.get(key))]


def load_sensors(path: Path) -> Sensors:
    """Return the sensors that a file turns on. As in MoveIt, a plugin that is empty or begins with `~` is off."""
    document = checks.mapping(read_document(path, "last") or {}, str(path))
    while len(document) == 1 and "sensors" not in document and isinstance(inner := next(iter(document.values())), dict):
        document = inner  # as in a ROS parameter file
    sensors, notes = list[Sensor](), list[str]()
    with checks.prefixed(str(path)):
        if not isinstance(listed := document.get("sensors") or [], list):
            raise InvalidInput("sensors must be a list of names")
        sizes.require_at_most(len(listed), _MOST_SENSORS, "sensors")
        for number, item in enumerate(filter(None, listed)):
            is_inline = isinstance(item, dict)  # as in ROS 1
            name = f"sensor {number}" if is_inline else checks.text(item, "each of sensors")
            with checks.prefixed(f"'{name}'"):
                entry = checks.mapping(item if is_inline else document.get(name), "its entry")
                if str(entry.get("sensor_plugin") or "~").startswith("~"):
                    notes.append(f"'{name}' in {path.name} is left out, since its sensor_plugin is off")
                elif all(name != each.name for each in sensors):
                    sensors.append(_sensor(name, entry))
                    notes += [f"the {key} of '{name}' in {path.name} is not used" for key in _unused(entry)]
        resolution = document.get("octomap_resolution")
        resolution = None if resolution is None else checks.number(resolution, "octomap_resolution", *_RESOLUTIONS)
    return Sensors(sensors, resolution, str(document.get("octomap_frame") or ""), tuple(notes))
