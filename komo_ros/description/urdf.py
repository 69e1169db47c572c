"""From a robot's files to a `Robot`: a URDF's links and joints as one tree, then its limits and its SRDF.

urdf-parser-py refuses or prints warnings on much that real files hold, so it is given only what planning uses.
"""

import functools
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from scipy.spatial.transform import Rotation
from urdf_parser_py import urdf

from komo_ros.common import checks, sizes
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput, InvalidRobot, unknown
from komo_ros.common.text import floats_in, parse_xml, read_document
from komo_ros.description.limits import apply_overrides, finalize_limits, with_soft_limits
from komo_ros.description.mesh_io import EmptyMesh, load_mesh
from komo_ros.description.model import DOWN, Collision, Inertia, Joint, Link, Mimic, ModelWarning, Robot
from komo_ros.description.shapes import Box, Capsule, Cylinder, Mesh, Shape, Sphere
from komo_ros.description.srdf import apply_srdf
from komo_ros.description.tuning import TUNING
from komo_ros.description.xacro import Resolver, description_text, is_xml

MeshReader = Callable[[str, Sequence[float]], Mesh | None]  # None for a file that is empty

_JOINT_KINDS = ("fixed", "revolute", "continuous", "prismatic", "planar", "floating")
_GEOMETRIES = {
    "box": urdf.Box,
    "sphere": urdf.Sphere,
    "cylinder": urdf.Cylinder,
    "capsule": urdf.Cylinder,
    "mesh": urdf.Mesh,
}
_TEXT_ATTRIBUTES = {"link", "joint", "filename"}
# The attributes read from each element, and their defaults. None means that there is none.
_ATTRIBUTES: dict[str, dict[str, str | None]] = {
    "origin": {"xyz": "0 0 0", "rpy": "0 0 0"},
    "axis": {"xyz": "1 0 0"},
    "parent": {"link": None},
    "child": {"link": None},
    "limit": {"lower": "0", "upper": "0", "velocity": "0", "effort": "0"},
    "safety_controller": {"soft_lower_limit": "-inf", "soft_upper_limit": "inf"},
    "mimic": {"joint": None, "multiplier": "1", "offset": "0"},
    "mass": {"value": "0"},
    "inertia": dict.fromkeys(("ixx", "ixy", "ixz", "iyy", "iyz", "izz"), "0"),
    "box": {"size": None},
    "sphere": {"radius": None},
    "cylinder": {"radius": None, "length": None},
    "capsule": {"radius": None, "length": None},
    "mesh": {"filename": None, "scale": "1 1 1"},
}


def sanitized(element: Element) -> Element:
    """Return a copy that has exactly the known attributes, with their numbers checked."""
    copy = Element(element.tag)
    for name, default in _ATTRIBUTES[element.tag].items():
        value = element.get(name, "").strip() or default
        if value is None:
            raise InvalidInput(f"<{element.tag}> lacks '{name}'")
        if name not in _TEXT_ATTRIBUTES:
            length = 3 if name in ("xyz", "rpy", "size", "scale") else 1
            numbers = floats_in(value) * (3 if name == "scale" and " " not in value else 1)
            if len(numbers) != length or any(map(math.isnan, numbers)):
                raise InvalidInput(f'<{element.tag} {name}="{value[:60]}"> must hold {length} number(s)')
            value = " ".join(map(repr, numbers))
        copy.set(name, value)
    return copy


def _with_only(element: Element, children: Sequence[str], **attributes: str) -> Element:
    copy = Element(element.tag, attributes)
    copy.extend([sanitized(child) for tag in children if (child := element.find(tag)) is not None])
    return copy


def sanitized_joint(element: Element) -> Element:
    """Return a copy of a <joint> with only the children that its type uses, each of them `sanitized`."""
    name, kind = (element.get(key, "").strip() for key in ("name", "type"))
    children = ("origin", "parent", "child") + (() if kind == "fixed" else ("axis", "limit", "mimic"))
    return _with_only(element, children, name=name, type=kind)


def _transform(origin: Any) -> Array:
    T = np.eye(4)
    if origin is not None:
        T[:3, :3] = Rotation.from_euler("xyz", checks.vector(origin.rpy, 3, "the origin's rpy")).as_matrix()
        T[:3, 3] = checks.vector(origin.xyz, 3, "the origin's xyz")
    return T


def _shape(solid: Element, read_mesh: MeshReader) -> Shape | None:
    """Return the shape of one child of <geometry>, or None for the empty ones that files use as placeholders."""
    if solid.tag not in _GEOMETRIES:
        raise InvalidInput(unknown("collision geometry", solid.tag, _GEOMETRIES))
    parsed = _GEOMETRIES[solid.tag].from_xml_string(tostring(sanitized(solid)))
    if solid.tag == "mesh":
        return read_mesh(parsed.filename, tuple(parsed.scale))
    lengths = parsed.size if solid.tag == "box" else [getattr(parsed, "length", parsed.radius), parsed.radius]
    if not any(lengths):
        return None
    lengths = [length or 1e-9 for length in lengths]  # a flat shape is still in the way
    if solid.tag == "box":
        return Box(lengths)
    return Sphere(lengths[1]) if solid.tag == "sphere" else (Cylinder if solid.tag == "cylinder" else Capsule)(*lengths)


def _inertia(element: Element) -> Inertia:
    filled = Element("inertial")
    filled.extend(element)
    for tag in ("mass", "inertia"):
        SubElement(filled, tag)  # read only if the file has none
    parsed = urdf.Inertial.from_xml_string(tostring(_with_only(filled, ("origin", "mass", "inertia"))))
    T = _transform(parsed.origin)
    tensor = checks.array(parsed.inertia.to_matrix(), "the inertia", largest=1e30)
    return Inertia(checks.number(parsed.mass, "the mass", -1e30, 1e30), T[:3, 3], T[:3, :3] @ tensor @ T[:3, :3].T)


def _read_link(name: str, element: Element, read_mesh: MeshReader) -> Link:
    """Return the link of a <link> element."""
    collisions = []
    for collision in element.findall("collision"):
        origin = collision.find("origin")
        T_link_shape = _transform(None if origin is None else urdf.Pose.from_xml_string(tostring(sanitized(origin))))
        solids = collision.findall("geometry/*")
        if not solids:
            raise InvalidInput("a <collision> has no geometry")
        shapes = [_shape(solid, read_mesh) for solid in solids if ":" not in solid.tag or len(solids) == 1]
        collisions += [Collision(shape, T_link_shape) for shape in shapes if shape is not None]
    inertial = element.find("inertial")
    return Link(name, tuple(collisions), None if inertial is None else _inertia(inertial))


def _scalar_joints(parsed: Any, axis: Array) -> list[tuple[str, Any, Array]]:
    """Return the name, kind and axis of each one-dimensional joint that a URDF joint stands for."""
    x, y, z = np.eye(3)
    if parsed.type == "planar":
        normal = z if parsed.axis is None else axis
        first = np.cross(y, normal) if abs(normal[1]) < 0.9 else np.cross(normal, z)
        first /= np.linalg.norm(first)
        parts = [
            ("x", "prismatic", first),
            ("y", "prismatic", np.cross(normal, first)),
            ("theta", "continuous", normal),
        ]
    elif parsed.type == "floating":
        parts = [("x", "prismatic", x), ("y", "prismatic", y), ("z", "prismatic", z)]
        parts += [("yaw", "continuous", z), ("pitch", "continuous", y), ("roll", "continuous", x)]
    else:
        return [(parsed.name, parsed.type, axis)]
    return [(f"{parsed.name}/{suffix}", kind, direction) for suffix, kind, direction in parts]


def _read_joint(element: Element, messages: list[str]) -> list[Joint]:
    """Return the joint of a <joint> element; a planar or floating one becomes a chain through new links."""
    kind = element.get("type", "").strip()
    if kind not in _JOINT_KINDS:
        raise InvalidInput(unknown("joint type", kind, _JOINT_KINDS))
    bounded = kind in ("revolute", "prismatic")
    for tag in ("parent", "child", "limit") if bounded else ("parent", "child"):
        if element.find(tag) is None:
            raise InvalidInput(f"it has no <{tag}>")
    parsed = urdf.Joint.from_xml_string(tostring(sanitized_joint(element)))
    axis = np.array(checks.unit((1, 0, 0) if parsed.axis is None or kind == "floating" else parsed.axis, 3, "the axis"))
    limits: dict[str, Any] = {}
    if parsed.limit is not None:
        limits = {"velocity": abs(parsed.limit.velocity) or math.inf, "effort": abs(parsed.limit.effort) or math.inf}
    if bounded:
        limits |= {"lower": parsed.limit.lower, "upper": parsed.limit.upper}
    if parsed.mimic is not None and kind not in ("planar", "floating"):
        factors = checks.vector([parsed.mimic.multiplier, parsed.mimic.offset], 2, "<mimic>")
        limits["mimic"] = Mimic(parsed.mimic.joint, *factors)
    parts = _scalar_joints(parsed, axis)
    links = [parsed.parent, *(part[0] for part in parts[:-1]), parsed.child]
    origins = [_transform(parsed.origin), *[np.eye(4)] * (len(parts) - 1)]
    joints = [Joint(n, k, links[i], links[i + 1], origins[i], a, **limits) for i, (n, k, a) in enumerate(parts)]
    if bounded and (safety := element.find("safety_controller")) is not None:
        low, high = map(float, sanitized(safety).attrib.values())
        return [with_soft_limits(joints[0], (low, high), messages)]
    return joints


def _order_tree(links: list[Link], joints: list[Joint]) -> tuple[list[Link], list[Joint]]:
    """Return both depth first from the root, siblings in the order given."""
    if not links:
        raise InvalidInput("the robot has no links")
    for kind, names in (("link", [link.name for link in links]), ("joint", [joint.name for joint in joints])):
        name, count = Counter(names).most_common(1)[0] if names else ("", 0)
        if count > 1:
            raise InvalidInput(f"the {kind} '{name}' is defined {count} times")
    by_name = {link.name: link for link in links}
    above: dict[str, Joint] = {}
    below = defaultdict(list)
    for joint in joints:
        for role, name in (("parent", joint.parent), ("child", joint.child)):
            if name not in by_name:
                raise InvalidInput(f"joint '{joint.name}': {unknown(f'{role} link', name, by_name)}")
        if joint.child in above:
            other = above[joint.child].name
            raise InvalidInput(
                f"link '{joint.child}' is the child of both '{other}' and '{joint.name}', which is a cycle"
            )
        above[joint.child] = joint
        below[joint.parent].append(joint)
    roots = [name for name in by_name if name not in above]
    if len(roots) > 1:
        raise InvalidInput(f"the robot has {len(roots)} roots, links that no joint carries: {', '.join(roots[:10])}")
    ordered: list[Joint] = []
    waiting = below[roots[0]][::-1] if roots else []
    while waiting:
        ordered.append(waiting.pop())
        waiting += below[ordered[-1].child][::-1]
    if len(ordered) < len(joints):
        reached = set(ordered)
        cut_off = [f"'{joint.name}' ({joint.parent} to {joint.child})" for joint in joints if joint not in reached]
        raise InvalidInput(f"these joints form or hang from a cycle: {', '.join(cut_off[:10])}")
    return [by_name[roots[0]], *(by_name[joint.child] for joint in ordered)], ordered


def _resolve_mimics(joints: list[Joint], warnings: list[ModelWarning]) -> list[Joint]:
    """Return the joints with each mimic chain followed to its source. It appends to `warnings`."""
    names, by_name = {joint.name for joint in joints if joint.kind != "fixed"}, {joint.name: joint for joint in joints}
    for joint in joints:
        if joint.mimic is not None and joint.mimic.source not in names:
            source = unknown("movable joint", joint.mimic.source, names - {joint.name})
            text = f"joint '{joint.name}' is taken to move on its own, since it mimics an {source}"
            warnings.append(ModelWarning(text))
            by_name[joint.name] = replace(joint, mimic=None)
    resolved = []
    for joint in by_name.values():
        mimic, seen = joint.mimic, {joint.name}
        while mimic is not None and (inner := by_name[mimic.source].mimic) is not None:
            if mimic.source in seen:
                raise InvalidInput(f"joint '{joint.name}' is in a cycle of mimic joints")
            seen.add(mimic.source)
            offset = mimic.multiplier * inner.offset + mimic.offset
            mimic = Mimic(inner.source, mimic.multiplier * inner.multiplier, offset)
        resolved.append(replace(joint, mimic=mimic))
    return resolved


def _robot_element(
    description: str | Path, source: str, arguments: Mapping[str, str] | None, warnings: list[ModelWarning]
) -> Element:
    text = description_text(description, arguments, source, warnings)
    with checks.prefixed(source):
        if (root := parse_xml(text, "the expanded description")).tag != "robot":
            raise InvalidInput(f"the outermost element must be <robot>, not <{root.tag}>")
    return root


def _read_tree(root: Element, folder: Path, warnings: list[ModelWarning]) -> tuple[list[Link], list[Joint]]:
    find, load = Resolver(folder).file, functools.cache(load_mesh)

    def read_mesh(link: str, uri: str, scale: Sequence[float]) -> Mesh | None:
        try:
            mesh = load(find(uri), tuple(scale))
        except EmptyMesh:
            warnings.append(
                ModelWarning(f"the mesh '{uri}' of link '{link}' is empty, so nothing is checked in its place")
            )
            return None
        size = max(np.ptp(mesh.vertices[:, axis]) for axis in range(3))
        if not TUNING.smallest_mesh < size < TUNING.largest_mesh:
            warnings.append(ModelWarning(f"a mesh of '{link}' is {size:.3g} m across; is its scale right?"))
        return mesh

    links, joints = [], []
    for tag in ("link", "joint"):
        sizes.require_at_most(len(root.findall(tag)), sizes.LINKS, f"{tag}s")
    for element in root.findall("joint"):
        name = checks.text(element.get("name", "").strip(), "a joint's name")
        messages: list[str] = []
        with checks.prefixed(f"joint '{name}'"):
            parts = _read_joint(element, messages)
        warnings += [ModelWarning(f"joint '{name}': {text}", [name]) for text in messages]
        joints += parts
        links += [Link(part.child) for part in parts[:-1]]
    for element in root.findall("link"):
        name = checks.text(element.get("name", "").strip(), "a link's name")
        with checks.prefixed(f"link '{name}'"):
            links.append(_read_link(name, element, functools.partial(read_mesh, name)))
    links, joints = _order_tree(links, joints)
    return links, _resolve_mimics(joints, warnings)


def load_robot(
    urdf: str | Path,
    srdf: str | Path | None = None,
    joint_limits: str | Path | None = None,
    *,
    xacro_arguments: Mapping[str, str] | None = None,
    gravity_direction: Sequence[float] = DOWN,
) -> Robot:
    """Read a robot with its collision meshes, or raise `InvalidRobot`.

    `urdf` and `srdf` are paths or XML text, and may be xacro. `joint_limits` is the path of MoveIt's or
    ros2_control's joint_limits.yaml. What looks wrong is logged once, and kept in `Robot.warnings`.
    `gravity_direction` is in the axes of the root link, for an arm on a wall or a ceiling. Its length does not count.
    """
    warnings: list[ModelWarning] = []
    source = "robot_description" if is_xml(urdf) else str(urdf)
    try:
        down = checks.unit(gravity_direction, 3, "gravity_direction")
        root = _robot_element(urdf, source, xacro_arguments, warnings)
        with checks.prefixed(source):
            links, joints = _read_tree(root, Path(source).parent, warnings)
        if joint_limits:
            document = read_document(Path(joint_limits), "equal")
            with checks.prefixed(str(joint_limits)):
                joints = apply_overrides(joints, document, warnings)
        with checks.prefixed(source):
            robot = Robot(root.get("name", "robot"), tuple(links), tuple(finalize_limits(joints, warnings)))
        if srdf:
            source = "the SRDF" if is_xml(srdf) else str(srdf)
            root = _robot_element(srdf, source, xacro_arguments, warnings)
            with checks.prefixed(source):
                robot = apply_srdf(robot, root, warnings)
    except InvalidInput as error:
        raise InvalidRobot(str(error)) from None
    for warning in warnings:
        logging.getLogger("komo_ros.robot").warning(warning.text)
    return replace(
        robot, warnings=tuple(warning.text for warning in warnings), doubts=tuple(warnings), gravity_direction=down
    )
