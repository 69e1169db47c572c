"""The node's scene as MoveIt's clients change and read it."""

from collections.abc import Mapping
from typing import NamedTuple

from komo_ros.collision.scene import Obstacle, Scene
from komo_ros.description.pose import Pose
from komo_ros.ros import to_messages
from komo_ros.ros.moveit.cell import Cell
from komo_ros.ros.moveit.edit import Edit
from komo_ros.ros.moveit.matrix import write_matrix
from komo_ros.ros.moveit.objects import Things, body_of, objects_in
from komo_ros.ros.moveit.records import ADD, Change, Grip, Matrix, SceneChange
from komo_ros.ros.moveit.solids import write_parts
from komo_ros.ros.moveit.terms import Terms
from komo_ros.ros.scene.edit import SceneEdit, things_of

# The bits of moveit_msgs/PlanningSceneComponents.
SETTINGS, STATE, HELD, NAMES, GEOMETRY, _, TRANSFORMS, MATRIX, PADDING = (1 << bit for bit in range(9))


class Applied(NamedTuple):
    """The obstacles that a change placed, and the objects that it did not find to remove."""

    placed: list[str]
    missing: list[str]


def apply_to(target: SceneEdit, cell: Cell, change: SceneChange) -> Applied:
    """Make a change in an edit of the node's scene."""
    terms = target.terms or Terms()
    edit = Edit(cell, target.things, target.allowed, terms, cell.joints(cell.groups(""), change.state))
    edit.apply(change)
    placed = [
        name for name, new in edit.things.items() if isinstance(new, Obstacle) and new is not target.things.get(name)
    ]
    target.things.clear()
    target.things.update(edit.things)
    target.allowed = dict.fromkeys(sorted(edit.allowed))
    target.link_padding, target.terms = {**target.link_padding, **edit.padding}, edit.terms
    return Applied(placed, edit.missing)


class Listing(NamedTuple):
    """The parts of a scene that were asked for."""

    has_settings: bool
    joints: Mapping[str, float]
    grips: list[Grip]
    changes: list[Change]
    fixed_frames: Mapping[str, Pose]
    matrix: Matrix
    padding: Mapping[str, float]


def _described(things: Things, name: str, root: str) -> Grip:
    body = body_of(things, name)
    assert body is not None
    subframes = list(body.subframes), [to_messages.pose(pose) for pose in body.subframes.values()]
    change = Change(name, ADD, body.link or root, to_messages.pose(body.pose), write_parts(body.parts), *subframes)
    return Grip(body.link or "", change, body.touch_links)


def grips_in(things: Things) -> list[Grip]:
    """Return the objects that the robot holds."""
    return [_described(things, name, "") for name, parts in objects_in(things).items() if parts[0].link]


def all_joints(cell: Cell, state: Mapping[str, float]) -> dict[str, float]:
    """Return a state with every joint that moves, as MoveIt gives it. One that is not known is nearest to zero."""
    joints = [joint for joint in cell.groups("").robot.joints if joint.kind != "fixed"]
    values = {j.name: state.get(j.name, min(max(0.0, j.lower), j.upper)) for j in joints}
    return values | {j.name: j.mimic.multiplier * values[j.mimic.source] + j.mimic.offset for j in joints if j.mimic}


def listing(cell: Cell, scene: Scene, terms: Terms, components: int, state: Mapping[str, float]) -> Listing:
    """Return the components of the scene. None means all."""
    wanted, things, planner = components or ~0, things_of(scene), cell.groups("")
    root, loose = planner.robot.links[0].name, [name for name, parts in objects_in(things).items() if not parts[0].link]
    changes = [Change(name) for name in loose] if wanted & NAMES else []
    shaped = [link.name for link in planner.robot.links if link.collisions]
    return Listing(
        bool(wanted & SETTINGS),
        all_joints(cell, state) if wanted & (STATE | HELD) else {},
        grips_in(things) if wanted & HELD else [],
        [_described(things, name, root).change for name in loose] if wanted & GEOMETRY else changes,
        terms.fixed_frames if wanted & TRANSFORMS else {},
        write_matrix(things, scene.allowed, planner, terms) if wanted & MATRIX else Matrix(),
        dict.fromkeys(shaped, 0.0) | dict(scene.link_padding) if wanted & PADDING else {},
    )
