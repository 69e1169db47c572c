"""A camera that shows all of a picture, from a side on which few obstacles hide the work."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from komo_ros.collision.geometry.bvh_cache import bounding_box
from komo_ros.common.arrays import Array
from komo_ros.description.shapes import Box, Cylinder
from komo_ros.view.items import Item, Polyline, Solid

FIELD_OF_VIEW = 0.7  # radians, up and down
_PITCH = np.radians(27)
_TURNS = np.radians([40, -40, 75, -75, 10, 120, -120, 180])  # from looking over the base at the work; the best first
_MARGIN, _HANDLE = 1.06, 0.2  # of the picture's size; metres around the tool
_LARGEST, _FURTHEST = 1.0, 0.75  # of the motion's extent: a floor or a hall is not fitted, nor a far corner of it
_MOST_SIGHTS, _MOST_WALLS = 40, 200
_CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


class CameraPose(NamedTuple):
    """Two points (3,) in the root frame, whose z axis is up."""

    eye: Array
    focus: Array


def _box(solid: Solid) -> tuple[Array, Array]:
    bounds = bounding_box(solid.shape)
    return np.array(bounds["center"]), bounds["half"] + bounds["rounding"]


def _corners(solid: Solid) -> Array:
    center, half = _box(solid)
    return np.asarray((center + _CORNERS * half) @ solid.pose[:3, :3].T + solid.pose[:3, 3])


def _axes(yaw: float) -> Array:
    """Return the rows right, up and ahead."""
    ahead = np.array([np.cos(yaw) * np.cos(_PITCH), np.sin(yaw) * np.cos(_PITCH), -np.sin(_PITCH)])
    right = np.array([np.sin(yaw), -np.cos(yaw), 0.0])
    return np.array([right, np.cross(right, ahead), ahead])


def _hidden(points: Array, ahead: Array, walls: Sequence[Solid]) -> int:
    """Count the points whose line of sight passes through a wall's box."""
    hidden = np.zeros(len(points), bool)
    for wall in walls:
        (center, half), R = _box(wall), wall.pose[:3, :3]
        local, back = (points - wall.pose[:3, 3]) @ R - center, -ahead @ R
        crossings = np.array([-half - local, half - local]) / np.where(np.abs(back) < 1e-9, 1e-9, back)
        enters, leaves = crossings.min(axis=0).max(axis=1), crossings.max(axis=0).min(axis=1)
        hidden |= (enters > 0) & (enters < leaves)
    return int(hidden.sum())


class CameraFit:
    """Fits the robot, its paths and goals, the handle at `tool`, and the obstacles that belong with them."""

    def __init__(self, items: Sequence[Item], tool: Array) -> None:
        solids = [item for item in items if isinstance(item, Solid) and not item.link]
        obstacles = [solid for solid in solids if solid.group == "obstacles"]
        lines = [item.points for item in items if isinstance(item, Polyline)]
        own = [_corners(solid) for solid in solids if solid.group != "obstacles"]
        points = np.vstack([np.zeros((1, 3)), tool + _HANDLE * np.vstack([np.eye(3), -np.eye(3)]), *lines, *own])
        low, high = points.min(axis=0), points.max(axis=0)
        extent, boxes = np.linalg.norm(high - low), np.reshape([_corners(each) for each in obstacles], (-1, 8, 3))
        sizes = np.linalg.norm(boxes[:, 0] - boxes[:, -1], axis=1)
        beyond = np.linalg.norm(boxes - boxes.clip(low, high), axis=2).min(axis=1)
        fitted = boxes[(sizes <= _LARGEST * extent) & (beyond <= _FURTHEST * extent)]
        self._points = np.vstack([points, fitted.reshape(-1, 3)])
        work = np.vstack([tool, *(line[[0, len(line) // 2, -1]] for line in lines)])
        work = work[:: -(-len(work) // _MOST_SIGHTS)]
        walls = [
            obstacles[k] for k in np.argsort(-sizes)[:_MOST_WALLS] if isinstance(obstacles[k].shape, Box | Cylinder)
        ]
        x, y, _ = work.mean(axis=0)
        choices = [_axes(np.arctan2(y, x) + turn) for turn in _TURNS]
        self._axes = min(choices, key=lambda axes: _hidden(work, axes[2], walls))

    def pose(self, aspect: float) -> CameraPose:
        """Return the nearest camera that shows it all in a picture of some width over height."""
        seen, slopes = self._points @ self._axes.T, np.tan(FIELD_OF_VIEW / 2) / _MARGIN * np.array([aspect, 1.0])
        across, depths = seen[:, :2], seen[:, 2:] * slopes
        low, high = (across + depths).min(axis=0), (across - depths).max(axis=0)  # where the sides of the view touch
        eye = np.r_[(low + high) / 2, ((low - high) / (2 * slopes)).min()]
        focus = np.r_[eye[:2], (seen[:, 2].min() + seen[:, 2].max()) / 2]
        return CameraPose(eye @ self._axes, focus @ self._axes)
