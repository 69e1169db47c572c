"""MoveIt's objects as things of the scene, which alone holds them.

An object whose one shape is at its own pose is the obstacle `NAME`. Any other is the obstacles `NAME#1`, `NAME#2` and
so on, and the marker `NAME`. Its subframes are the markers `NAME/SUBFRAME`.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from komo_ros.collision.scene import Marker, Obstacle
from komo_ros.description.pose import Pose, compose
from komo_ros.ros.moveit.solids import Part, inverse, offset_of
from komo_ros.ros.scene.edit import CLOUD

Things = dict[str, Obstacle | Marker]


class Body(NamedTuple):
    """An object at `pose` in the root frame, or in that of the `link` that holds it. The rest is in its own frame."""

    pose: Pose
    parts: Sequence[Part]
    subframes: Mapping[str, Pose] = {}
    link: str | None = None
    touch_links: Sequence[str] = ()


def obstacles_of(things: Things, name: str) -> list[Obstacle]:
    """Return the obstacles of an object, or none. A `.scene` file calls the first of several `NAME` too."""
    own, found = things.get(name), []
    for number in itertools.count(1) if own else ():
        part = own if number == 1 and isinstance(own, Obstacle) else things.get(f"{name}#{number}")
        if not isinstance(part, Obstacle):
            break
        found.append(part)
    return found


def objects_in(things: Things) -> dict[str, list[Obstacle]]:
    """Return every object's obstacles. The point cloud is no object."""
    found = {name: parts for name in things if name != CLOUD and (parts := obstacles_of(things, name))}
    inner = {part.name for name, parts in found.items() for part in parts if part.name != name}
    return {name: parts for name, parts in found.items() if name not in inner}


def owners_in(things: Things) -> dict[str, str]:
    """Return the name of the object that each obstacle is part of."""
    return {part.name: name for name, parts in objects_in(things).items() for part in parts}


def body_of(things: Things, name: str) -> Body | None:
    """Return an object, if there is one of that name."""
    if name == CLOUD or not (parts := obstacles_of(things, name)):
        return None
    own, first = things[name], parts[0]
    pose = compose(first.pose, own.pose) if isinstance(own, Marker) else first.pose
    back, siblings = inverse(pose), {part.name for part in parts}
    subframes = {
        thing.name.removeprefix(f"{name}/"): thing.pose
        for thing in things.values()
        if isinstance(thing, Marker) and thing.parent == name and thing.name.startswith(f"{name}/")
    }
    poses = [Pose() if part is own else compose(back, part.pose) for part in parts]
    placed = [Part(p.shape, compose(at, inverse(offset_of(p.shape)))) for p, at in zip(parts, poses, strict=True)]
    return Body(pose, placed, subframes, first.link, [link for link in first.touch_links if link not in siblings])


def things_for(name: str, body: Body) -> Things:
    """Return the obstacles and markers that an object consists of."""
    parts = [Part(shape, compose(pose, offset_of(shape))) for shape, pose in body.parts]
    plain = len(parts) == 1 and parts[0].pose == Pose()
    names = [name] if plain else [f"{name}#{number + 1}" for number in range(len(body.parts))]
    things: Things = {}
    for number, (own, (shape, pose)) in enumerate(zip(names, parts, strict=True)):
        touched = (*body.touch_links, *names[:number]) if body.link and number else tuple(body.touch_links)
        things[own] = Obstacle(own, shape, compose(body.pose, pose), body.link, touched)
    if not plain:
        things[name] = Marker(name, names[0], inverse(parts[0].pose))
    return things | {f"{name}/{key}": Marker(f"{name}/{key}", name, pose) for key, pose in body.subframes.items()}


def settled(things: Things, links: Iterable[str]) -> Things:
    """Return the things with each marker after its parent, and without those whose parent has gone."""
    kept: Things = {name: thing for name, thing in things.items() if isinstance(thing, Obstacle)}
    children: dict[str, list[Marker]] = {}
    for thing in things.values():
        if isinstance(thing, Marker):
            children.setdefault(thing.parent, []).append(thing)
    parents = [*links, *kept]
    for parent in parents:
        for marker in children.pop(parent, ()):
            kept[marker.name] = marker
            parents.append(marker.name)
    return kept
