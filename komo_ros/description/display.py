"""A URDF for RViz and robot_state_publisher, which find fewer files and forgive less than the planner does."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from scipy.spatial.transform import Rotation

from komo_ros.common.errors import InvalidInput
from komo_ros.common.text import floats_in, parse_xml
from komo_ros.description.urdf import sanitized, sanitized_joint
from komo_ros.description.xacro import Resolver, description_text, is_xml, public_name

_GREY = "0.8 0.8 0.82 1"  # RViz paints what has no material red
_SOLIDS = ("box", "sphere", "cylinder", "capsule", "mesh")
_LFS_POINTER, _EMPTY_STL = b"version https://git-lfs", 84  # bytes


def _file(name: str, resolver: Resolver) -> str:
    """Return a name by which RViz finds a file, or refuse one that it could not draw."""
    if re.match(r"\s*https?://", name):
        return name.strip()  # the viewer's to fetch
    path = resolver.file(name)
    try:
        with path.open("rb") as file:
            first = file.read(_EMPTY_STL + 1)
    except OSError as error:
        raise InvalidInput(str(error)) from None
    if not first or first.startswith(_LFS_POINTER) or (path.suffix.lower() == ".stl" and len(first) <= _EMPTY_STL):
        raise InvalidInput(f"{path} is empty")
    return public_name(path)


def _pieces(tag: str, source: Element, resolver: Resolver) -> list[Element]:
    """Return a <visual> or <collision> for each shape in `source`. Standard URDF has no capsule, so that is three."""
    origin = sanitized(Element("origin") if (given := source.find("origin")) is None else given)
    solids = [sanitized(solid) for solid in source.findall("geometry/*") if solid.tag in _SOLIDS]
    if not solids:
        raise InvalidInput("it has no geometry")
    pieces = []

    def add(at: Element, shape: Element) -> None:
        pieces.append(piece := Element(tag))
        piece.append(at)
        SubElement(piece, "geometry").append(shape)

    for solid in solids:
        if solid.tag == "mesh":
            solid.set("filename", _file(solid.attrib["filename"], resolver))
        elif solid.tag == "capsule":
            solid.tag = "cylinder"
            center, angles = (np.array(origin.attrib[name].split(), float) for name in ("xyz", "rpy"))
            half = Rotation.from_euler("xyz", angles).apply((0, 0, float(solid.attrib["length"]) / 2))
            for end in (center - half, center + half):
                sphere = Element("sphere", radius=solid.attrib["radius"])
                add(Element("origin", xyz=" ".join(map(repr, end.tolist()))), sphere)
        add(origin, solid)
    return pieces


def _material(visual: Element, named: Mapping[str, Element], resolver: Resolver) -> Element:
    """Return a visual's material, whole, and named after its looks, since a name must mean one thing."""
    own = visual.find("material")
    source = own if own is None or len(own) else named.get(own.get("name", ""))
    color, texture = (None if source is None else source.find(tag) for tag in ("color", "texture"))
    rgba = _GREY
    if color is not None and len(numbers := floats_in(color.get("rgba", ""))) == 4:
        rgba = " ".join(f"{number:g}" for number in np.nan_to_num(numbers).clip(0, 1))
    material = Element("material", name=rgba)
    SubElement(material, "color", rgba=rgba)
    with contextlib.suppress(InvalidInput):
        if texture is not None:
            name = _file(texture.get("filename", ""), resolver)
            material.set("name", f"{rgba} {name}")
            SubElement(material, "texture", filename=name)
    return material


def _link(source: Element, materials: Mapping[str, Element], resolver: Resolver) -> Element:
    """Return a link with its visuals if all of them can be drawn, and else with its collision shapes as visuals."""
    link, visuals, whole = Element("link", name=source.get("name", "").strip()), list[Element](), True
    for visual in source.findall("visual"):
        try:
            for piece in _pieces("visual", visual, resolver):
                piece.append(_material(visual, materials, resolver))
                visuals.append(piece)
        except InvalidInput:
            whole = False
    for collision in source.findall("collision"):
        with contextlib.suppress(InvalidInput):
            link.extend(_pieces("collision", collision, resolver))
    if len(link) and not (whole and visuals):
        first = next(iter(source.findall("visual")), Element("visual"))
        visuals = [Element("visual") for _ in link]
        for visual, collision in zip(visuals, link, strict=True):
            visual.extend([*collision, _material(first, materials, resolver)])
    link.extend(visuals)
    return link


def display_description(description: str | Path, xacro_arguments: Mapping[str, str] | None = None) -> str:
    """Return a plain URDF of a robot's links and joints, with names of files that RViz can resolve."""
    source = parse_xml(description_text(description, xacro_arguments), "the expanded description")
    resolver = Resolver(Path() if is_xml(description) else Path(description).parent)
    materials = {
        material.get("name", ""): material
        for material in (*source.findall("link/visual/material"), *source.findall("material"))
        if len(material)
    }
    robot = Element("robot", name=source.get("name") or "robot")
    robot.extend([_link(link, materials, resolver) for link in source.findall("link")])
    robot.extend([sanitized_joint(joint) for joint in source.findall("joint")])
    for limit in robot.findall("joint/limit"):
        limit.attrib = {name: value.replace("inf", "1e300") for name, value in limit.attrib.items()}
    return tostring(robot, encoding="unicode")
