"""What the steps of a sequence do to its scene."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.frames import SceneFrames
from komo_ros.collision.scene import Obstacle, Scene, SceneAfterRelease
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.pose import Pose
from komo_ros.kinematics.kinematics import Kinematics
from komo_ros.planning.job import split_values
from komo_ros.planning.steps import Attach, Detach


class Grip(NamedTuple):
    """The links of a hand that may touch an object which it does not hold, in one motion."""

    object: str
    links: tuple[str, ...]
    throughout: bool  # as fingers close or open; or else only at the start, as the two move apart


def obstacle_named(scene: Scene, name: str) -> Obstacle:
    """Return an obstacle, held or not, or refuse the name."""
    for obstacle in scene.obstacles:
        if obstacle.name == name:
            return obstacle
    raise InvalidInput(unknown("object", name, [obstacle.name for obstacle in scene.obstacles]))


def changed_object(
    kinematics: Kinematics, old: Obstacle, state: Mapping[str, float], step: Attach | Detach
) -> Obstacle:
    """Return an object after an attach or a detach with the joints at `state`. It does not move.

    Attaching a held object hands it over. A detached one is an obstacle like any other, to the fingers too: leave to
    touch it would outlive the grasp. What lets them close on it and let go of it is `with_grips`, for one motion.
    """
    q, held = split_values(kinematics, state, "the state")
    placed = kinematics.holding(held)
    T_root_object = old.pose.matrix if old.link is None else placed.transform(old.link, q) @ old.pose.matrix
    if isinstance(step, Attach):
        pose = Pose.from_matrix(np.linalg.inv(placed.transform(step.link, q)) @ T_root_object)
        return Obstacle(old.name, old.shape, pose, step.link, step.touch_links)
    if old.link is None:
        raise InvalidInput(f"'{old.name}' cannot be detached, since nothing holds it")
    return Obstacle(old.name, old.shape, Pose.from_matrix(T_root_object))


def with_objects(scene: Scene, objects: Mapping[str, Obstacle]) -> Scene:
    """Return a scene with these in place of the obstacles of the same names."""
    return replace(scene, obstacles=[objects.get(each.name, each) for each in scene.obstacles]) if objects else scene


def changed_scene(kinematics: Kinematics, scene: Scene, state: Mapping[str, float], step: Attach | Detach) -> Scene:
    """Return the scene after an attach or a detach with the joints at `state`."""
    changed = with_objects(
        scene, {step.object: changed_object(kinematics, obstacle_named(scene, step.object), state, step)}
    )
    SceneFrames(kinematics.skeleton.mounts, changed)  # refuses unknown touch links
    return changed


def with_grips(scene: Scene, grips: Sequence[Grip]) -> Scene:
    """Return the scene of a motion in which hands close on objects, let go of them or leave them, and so may touch."""
    if not grips:
        return scene
    allowed = [(grip.object, link) for grip in grips if grip.throughout for link in grip.links]
    released = frozenset(frozenset((grip.object, link)) for grip in grips if not grip.throughout for link in grip.links)
    allowed = [*scene.allowed, *allowed]
    return SceneAfterRelease(scene.obstacles, scene.markers, allowed, released, link_padding=scene.link_padding)
