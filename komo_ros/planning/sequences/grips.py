"""In which motions of a sequence a hand may touch an object that it takes hold of, or lets go of."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from komo_ros.collision.scene import Scene, SceneAfterRelease
from komo_ros.kinematics.tree import KinematicTree
from komo_ros.planning.base.request import Attach


class Grip(NamedTuple):
    """The links of a hand that may touch an object which it does not hold, in one motion."""

    object: str
    links: tuple[str, ...]
    throughout: bool  # as fingers close or open; or else only at the start, as the two move apart


def with_grips(scene: Scene, grips: Sequence[Grip]) -> Scene:
    """Return the scene of a motion in which hands close on objects, let go of them or leave them, and so may touch."""
    if not grips:
        return scene
    allowed = [(grip.object, link) for grip in grips if grip.throughout for link in grip.links]
    released = frozenset(frozenset((grip.object, link)) for grip in grips if not grip.throughout for link in grip.links)
    allowed = [*scene.allowed, *allowed]
    return SceneAfterRelease(scene.obstacles, scene.markers, allowed, released, link_padding=scene.link_padding)


class MovedBodies(NamedTuple):
    """What one motion moves: its group's joints, and the objects that links hold meanwhile."""

    kinematic_tree: KinematicTree
    holders: Mapping[str, str]

    def shifts(self, hold: Attach) -> bool:
        """Return whether it moves an object against a link."""
        holder = self.kinematic_tree.placement(self.holders[hold.object]).body if hold.object in self.holders else 0
        return self.kinematic_tree.moves(self.kinematic_tree.placement(hold.link).body, holder)


def grips_around(
    hold: Attach, motions: Iterable[tuple[int, MovedBodies]], is_release: bool
) -> Iterator[tuple[int, Grip]]:
    """Yield the steps in which a hand may touch an object, given the motions from where it takes or leaves it outwards.

    That lasts while the object keeps its place in the hand. The motion that ends it after a release may start in touch.
    """
    links = (hold.link, *hold.touch_links)
    for step, motion in motions:
        if motion.shifts(hold):
            if is_release:
                placements = motion.kinematic_tree.placements
                rigid = [name for name in placements if placements[name].body == placements[hold.link].body]
                yield step, Grip(hold.object, (*links, *rigid), False)
            return
        yield step, Grip(hold.object, links, True)
