"""A robot as the referee knows it, read from its files without the planner's loaders."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pinocchio as pin
import trimesh
import yaml

import komo_ros as komo

from referee.geometry import Solid, coal_shape
from referee.kinematics import Kinematics, read_xml


class Limits(NamedTuple):
    lower: float
    upper: float
    velocity: float
    acceleration: float
    jerk: float
    effort: float


@dataclass(frozen=True)
class Description:
    kinematics: Kinematics
    solids: list[Solid]
    disabled_pairs: set[frozenset[str]]  # of links
    limits: dict[str, Limits]  # of each movable joint that mimics no other
    named_states: dict[str, dict[str, float]]
    gravity_direction: tuple[float, float, float]  # in the root's axes


def _shape(part):
    """Coal mixes up the corners in an OBJ file that has several materials, so trimesh reads that format."""
    if not part.meshPath.lower().endswith(".obj"):
        return part.geometry.clone()
    mesh = trimesh.load(part.meshPath, force="mesh", skip_materials=True)
    return coal_shape(komo.Mesh(mesh.vertices * part.meshScale, mesh.faces))


def read_description(urdf, srdf=None, joint_limits=None, gravity_direction=(0, 0, -1)):
    """Read a plain URDF, an SRDF and MoveIt's joint_limits.yaml. With no SRDF, adjacent links may touch."""
    kinematics = Kinematics(urdf)
    model = kinematics.model
    packages = [*map(str, Path(urdf).parents), *filter(None, os.environ.get("ROS_PACKAGE_PATH", "").split(":"))]
    solids = []
    for part in pin.buildGeomFromUrdf(model, urdf, pin.GeometryType.COLLISION, package_dirs=packages).geometryObjects:
        frame = model.frames[part.parentFrame]
        T_link_shape = frame.placement.actInv(part.placement).homogeneous
        solids.append(Solid(frame.name, frame.name, _shape(part), T_link_shape))

    joints = {joint.get("name"): joint for joint in read_xml(urdf).findall("joint")}
    overrides = yaml.safe_load(Path(joint_limits).read_text())["joint_limits"] if joint_limits else {}
    limits = {
        name: _limits(joints[name], overrides.get(name, {}))
        for name in kinematics.joints
        if name not in kinematics.mimics
    }
    if not srdf:
        adjacent = {frozenset(joint.find(end).get("link") for end in ("parent", "child")) for joint in joints.values()}
        return Description(kinematics, solids, adjacent, limits, {}, gravity_direction)
    semantics = read_xml(srdf)
    disabled = {frozenset((pair.get("link1"), pair.get("link2"))) for pair in semantics.findall("disable_collisions")}
    states = {
        state.get("name"): {joint.get("name"): float(joint.get("value")) for joint in state.findall("joint")}
        for state in semantics.findall("group_state")
    }
    return Description(kinematics, solids, disabled, limits, states, gravity_direction)


def _limits(joint, override):
    """A velocity or an acceleration that no file limits is limited to 1, as the manual says."""
    given = {key: value for tag in joint.findall("limit") for key, value in tag.items()}
    lower, upper = float(given.get("lower", 0)), float(given.get("upper", 0))
    if joint.get("type") == "continuous":
        lower, upper = -math.inf, math.inf
    return Limits(
        override.get("min_position", lower),
        override.get("max_position", upper),
        override.get("max_velocity") or float(given.get("velocity", 0)) or 1.0,
        override.get("max_acceleration") or 1.0,
        override.get("max_jerk") or math.inf,
        override.get("max_effort") or float(given.get("effort", 0)) or math.inf,
    )
