"""From a robot's files to a `Robot`."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, InvalidRobot
from komo_ros.common.text import parse_xml, read_bytes, xml_text
from komo_ros.common.yaml import read_document
from komo_ros.description.limits import apply_overrides, finalize_limits
from komo_ros.description.mesh_io import EmptyMesh, load_mesh
from komo_ros.description.model import Joint, Link, ModelWarning, Robot
from komo_ros.description.shapes import Mesh
from komo_ros.description.srdf import apply_srdf
from komo_ros.description.tuning import TUNING
from komo_ros.description.urdf import order_tree, read_joint, read_link, resolve_mimics
from komo_ros.description.xacro import Resolver, expand_xacro, is_complete_without_xacro, xacro_tags


@contextlib.contextmanager
def _as_invalid_robot(culprit: str) -> Iterator[None]:
    """Turn an `InvalidInput` into an `InvalidRobot` that names the file, link or joint at fault."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidRobot(str(error) if culprit in str(error) else f"{culprit}: {error}") from None


def is_xml(description: str | Path) -> bool:
    """Return whether a description is the document itself, and not its path."""
    return isinstance(description, str) and description.lstrip("\ufeff \t\r\n").startswith("<")


def _expanded(description: str | Path, xacro_arguments: Mapping[str, str] | None, warnings: list[ModelWarning]) -> str:
    path = Path("robot_description") if is_xml(description) else Path(description)
    with _as_invalid_robot(str(path)):
        text = xml_text(str(description) if is_xml(description) else read_bytes(path), str(path))
        root = parse_xml(text, str(path))
        is_xacro, tags = path.suffix.lower() == ".xacro", dict.fromkeys(f"<{tag.tag}>" for tag in xacro_tags(root))
        try:
            if is_xacro or tags:
                text = xml_text(expand_xacro(text, path, xacro_arguments or {}), str(path))
        except InvalidInput as error:
            if is_xacro or not is_complete_without_xacro(root):
                raise
            warnings.append(
                ModelWarning(f"ignoring the left-over {', '.join(tags)}, and whatever that would add: {error}")
            )
        return text.lstrip()


def description_text(description: str | Path, xacro_arguments: Mapping[str, str] | None = None) -> str:
    """Return the plain XML of a URDF or SRDF, given as a path or as text, with xacro expanded."""
    return _expanded(description, xacro_arguments, [])


def _robot_element(
    description: str | Path, xacro_arguments: Mapping[str, str] | None, warnings: list[ModelWarning]
) -> Element:
    root = parse_xml(_expanded(description, xacro_arguments, warnings), "the expanded description")
    if root.tag != "robot":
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
        with _as_invalid_robot(f"joint '{name}'"):
            parts = read_joint(name, element, messages)
        warnings += [ModelWarning(f"joint '{name}': {text}", [name]) for text in messages]
        joints += parts
        links += [Link(part.child) for part in parts[:-1]]
    for element in root.findall("link"):
        name = checks.text(element.get("name", "").strip(), "a link's name")
        with _as_invalid_robot(f"link '{name}'"):
            links.append(read_link(name, element, functools.partial(read_mesh, name)))
    links, joints = order_tree(links, joints)
    return links, resolve_mimics(joints, warnings)


def load_robot(
    urdf: str | Path,
    srdf: str | Path | None = None,
    joint_limits: str | Path | None = None,
    *,
    xacro_arguments: Mapping[str, str] | None = None,
) -> Robot:
    """Read a robot with its collision meshes, or raise `InvalidRobot`.

    `urdf` and `srdf` are paths or XML text, and may be xacro. `joint_limits` is the path of MoveIt's or
    ros2_control's joint_limits.yaml. What looks wrong is logged once, and kept in `Robot.warnings`.
    """
    warnings: list[ModelWarning] = []
    source = "robot_description" if is_xml(urdf) else str(urdf)
    with _as_invalid_robot(source):
        root = _robot_element(urdf, xacro_arguments, warnings)
        links, joints = _read_tree(root, Path(source).parent, warnings)
    if joint_limits:
        with _as_invalid_robot(str(joint_limits)):
            joints = apply_overrides(joints, read_document(Path(joint_limits), "equal"), warnings)
    with _as_invalid_robot(source):
        robot = Robot(root.get("name", "robot"), tuple(links), tuple(finalize_limits(joints, warnings)))
    if srdf:
        with _as_invalid_robot("the SRDF" if is_xml(srdf) else str(srdf)):
            robot = apply_srdf(robot, _robot_element(srdf, xacro_arguments, warnings), warnings)
    for warning in warnings:
        logging.getLogger("komo_ros.robot").warning(warning.text)
    return replace(robot, warnings=tuple(warning.text for warning in warnings), doubts=tuple(warnings))
