"""Whether a URDF's masses and inertias look real. Many were made up, since planners did not read them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from komo_ros.cli.tuning import TUNING
from komo_ros.collision.geometry.bvh_cache import bounding_box
from komo_ros.common.arrays import Array
from komo_ros.description.model import Inertia, Link
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.kinematics.tree import KinematicTree

_SIGNS = np.array(list(itertools.product((-1, 1), repeat=3)))


def _corners(tree: KinematicTree, links: Sequence[Link], frame: str) -> Array:
    """Return the corners (K, 3) of the bounding box of each shape of some links, in a frame of the same body."""
    corners = [np.zeros((0, 3))]
    for link in links:
        T_frame_link = np.linalg.solve(tree.placement(frame).T_body_frame, tree.placement(link.name).T_body_frame)
        for part in link.collisions:
            box, T = bounding_box(part.shape), T_frame_link @ part.T_link_shape
            corners.append((box["center"] + _SIGNS * (box["half"] + box["rounding"])) @ T[:3, :3].T + T[:3, 3])
    return np.concatenate(corners)


def _gyration(inertia: Inertia) -> float:
    """Return the root mean square distance of the mass from its centre."""
    return math.sqrt(abs(np.trace(inertia.tensor)) / 2 / inertia.mass)


def _faults(inertia: Inertia, own: Array, rigid: Array) -> Iterator[str]:
    """Yield what is wrong with one link, given the corners of its shapes and of all that are fixed to it."""
    least, middle, most = np.linalg.eigvalsh(inertia.tensor)
    if inertia.mass < 0 or least < -TUNING.inertia_rounding * most:
        yield "a negative mass or moment of inertia"
        return
    if not inertia.mass:
        yield "an inertia tensor, but no mass"
        return
    if most > (1 + TUNING.inertia_rounding) * (least + middle):
        yield "a moment of inertia above the sum of the other two, which no body has"
    sides = np.ptp(own, axis=0) if len(own) else np.zeros(3)
    is_round = len(own) and sides.max() <= (1 + TUNING.inertia_rounding) * sides.min()
    if most > 0 and math.isclose(least, most) and not is_round:
        yield "a multiple of the identity as the inertia tensor, which is a common placeholder"
    if not len(own):
        return
    if _gyration(inertia) > TUNING.large_gyration * np.linalg.norm(np.ptp(rigid, axis=0)) / 2:
        yield "an inertia tensor that is too large for the link's mass and shape"
    if _gyration(inertia) < TUNING.small_gyration * np.linalg.norm(sides) / 2:
        yield "an inertia tensor that is too small for the link's mass and shape"
    outside = np.linalg.norm(inertia.center - np.clip(inertia.center, rigid.min(axis=0), rigid.max(axis=0)))
    if outside > TUNING.far_center * np.linalg.norm(np.ptp(rigid, axis=0)):
        yield "a centre of mass far outside the link's shape"


def _repeated(kinematics: Kinematics, inertias: dict[str, Inertia]) -> Iterator[str]:
    """Yield the links that have the tensor of one which carries them. Two fingers, or two arms, may well be alike."""
    parents = {joint.child: joint.parent for joint in kinematics.robot.joints}
    for name, inertia in inertias.items():
        above = name
        while above in parents:
            other = inertias.get(above := parents[above])
            if other and inertia.tensor.any() and np.array_equal(other.tensor, inertia.tensor):
                yield from (above, name)


def inertia_doubts(kinematics: Kinematics) -> tuple[bool, list[str]]:
    """Return whether the links that the group moves look real on the whole, and each kind of fault with its links.

    A few faults are common even in measured models: an experiment cannot tell what the first links' tensors are.
    """
    tree, bodies, links_with = kinematics.kinematic_tree, defaultdict(list), defaultdict[str, list[str]](list)
    for link in kinematics.robot.links:
        if tree.moves(body := tree.placement(link.name).body):
            bodies[body].append(link)
    given = {link.name: link.inertia for links in bodies.values() for link in links if link.inertia is not None}
    # A frame's or a sensor's token values change no torque.
    least = TUNING.negligible_share * sum(abs(inertia.mass) for inertia in given.values())
    inertias = {name: each for name, each in given.items() if max(abs(each.mass), abs(each.tensor).max()) > least}
    for body, links in bodies.items():
        if not tree.masses["mass"][body] and (shaped := [link.name for link in links if link.collisions]):
            links_with["a shape, but no mass"] += shaped
        for link in links:
            if link.name in inertias:
                own, rigid = (_corners(tree, some, link.name) for some in ([link], links))
                for fault in _faults(inertias[link.name], own, rigid):
                    links_with[fault].append(link.name)
    if not tree.masses["mass"][list(bodies)].any():
        return False, ["no link that moves has a mass"]
    if repeated := list(dict.fromkeys(_repeated(kinematics, inertias))):
        links_with["the same inertia tensor as another link of the chain"] = repeated
    doubted = {tree.driven(tree.placement(name).body) for names in links_with.values() for name in names}
    look_real = len(doubted) < TUNING.doubted_share * len(set(map(tree.driven, bodies)))
    return look_real, [f"{fault}: {', '.join(names)}" for fault, names in links_with.items()]
