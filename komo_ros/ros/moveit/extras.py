"""What MoveIt's scene has besides objects, above all its allowed-collision matrix (ACM)."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.description.shapes import Pose
from komo_ros.planning.planner import Planner
from komo_ros.ros.moveit.objects import objects_in, obstacles_of, owners_in
from komo_ros.ros.moveit.records import Matrix
from komo_ros.ros.scene.update import SENSED, Pair, Things, pair


class LinkScale(NamedTuple):
    """A link's scale, and the padding that it has besides."""

    scale: float
    padding: float


class SceneExtras(NamedTuple):
    """What a MoveIt scene says that a `Scene` has no place for.

    `waiting` are allowed pairs of which a name is not there yet, and `denied` are exceptions to the `defaults`.
    The scene has the root link at `root_pose` in the planning frame. The fixed frames and the `anchored` objects stay
    in that frame when the root link moves.
    """

    waiting: frozenset[Pair] = frozenset()
    denied: frozenset[Pair] = frozenset()
    defaults: Mapping[str, bool] = {}
    fixed_frames: Mapping[str, Pose] = {}
    scales: Mapping[str, LinkScale] = {}
    colors: Mapping[str, Any] = {}
    root_pose: Pose = Pose()
    anchored: frozenset[str] = frozenset()

    def allows_by_default(self, first: str, second: str) -> bool:
        """A pair may touch if one of its names has a default that says so, and the other none that forbids it."""
        given = [self.defaults[name] for name in (first, second) if name in self.defaults]
        return bool(given) and all(given) and pair(first, second) not in self.denied

    def without(self, names: Collection[str]) -> "SceneExtras":
        """Return the extras less the entries of objects that are removed. As in MoveIt, their defaults stay."""
        waiting, denied = (frozenset(p for p in pairs if not any(name in names for name in p)) for pairs in self[:2])
        colors = {name: color for name, color in self.colors.items() if name not in names}
        return self._replace(waiting=waiting, denied=denied, colors=colors, anchored=self.anchored.difference(names))

    def after(self, update: Any, things: Things) -> "SceneExtras":
        """Return the extras less what a SceneUpdate takes back, which has left these `things`."""
        cleared = SceneExtras(fixed_frames=self.fixed_frames, scales=self.scales, root_pose=self.root_pose)
        extras = cleared if update.clear else self.without(set(update.remove))
        extras = extras._replace(anchored=extras.anchored.difference(each.name for each in update.add))
        owners = owners_in(things) if update.disallow else {}
        denied = {pair(*(owners.get(name, name) for name in (each.first, each.second))) for each in update.disallow}
        return extras._replace(waiting=extras.waiting - denied, denied=extras.denied | denied)

    def admitting(self, things: Things, links: Collection[str]) -> tuple["SceneExtras", set[Pair]]:
        """Return the extras less the waiting pairs whose names are now there, and all pairs that are to be allowed."""
        found = {names: pairs_between(things, links, *names) for names in self.waiting}
        waiting = frozenset(names for names, pairs in found.items() if not pairs)
        return self._replace(waiting=waiting), set(self._by_default(things, links)).union(*found.values())

    def _by_default(self, things: Things, links: Collection[str]) -> Iterator[Pair]:
        objects = objects_in(things) if any(self.defaults.values()) else {}
        moving = [*links, *(name for name, parts in objects.items() if parts[0].link)]
        for name in (name for name, allowed in self.defaults.items() if allowed):
            for other in [*links, *objects] if name in moving else moving:
                if other != name and self.allows_by_default(name, other):
                    yield from pairs_between(things, links, name, other)


def pairs_between(things: Things, links: Collection[str], first: str, second: str) -> list[Pair]:
    """Return the pairs of links and obstacles for two of MoveIt's names. There is none if either is unknown."""
    sides = (
        [name] if name in links or name in SENSED else [o.name for o in obstacles_of(things, name)]
        for name in (first, second)
    )
    return [pair(*names) for names in itertools.product(*sides)]


def read_matrix(matrix: Matrix, planner: Planner, extras: SceneExtras) -> SceneExtras:
    """Return extras in which all that a matrix allows is waiting. What the SRDF disables stays disabled."""
    count = len(matrix.names)
    sizes.require_at_most(count, sizes.LINKS, "names in the allowed-collision matrix")
    if {len(matrix.rows), *map(len, matrix.rows)} != {count} or len(matrix.default_names) != len(matrix.defaults):
        raise InvalidInput("the allowed-collision matrix needs a row and a column for each name, and each default")
    extras = extras._replace(defaults=dict(zip(matrix.default_names, matrix.defaults, strict=True)), denied=frozenset())
    waiting, denied, skipped = set[Pair](), set[Pair](), planner.skipped_pairs
    for i, j in itertools.combinations(range(count), 2):
        names, allowed = pair(matrix.names[i], matrix.names[j]), bool(matrix.rows[i][j])
        if frozenset(names) in skipped:
            if not allowed:
                raise InvalidInput(
                    f"the allowed-collision matrix has '{names[0]}' checked against '{names[1]}', which is not "
                    f"supported: that pair is {skipped[frozenset(names)]}; enable it in the SRDF"
                )
        elif allowed != extras.allows_by_default(*names):
            (waiting if allowed else denied).add(names)
    return extras._replace(waiting=frozenset(waiting), denied=frozenset(denied))


def write_matrix(things: Things, allowed: Collection[Pair], planner: Planner, extras: SceneExtras) -> Matrix:
    """Return the matrix of all links, and of the objects that it says anything about."""
    links = dict.fromkeys(link.name for link in planner.robot.links)
    owners = owners_in(things)
    entries = ([owners.get(name, name) for name in names] for names in (*allowed, *extras.waiting, *extras.denied))
    named = [name for names in entries if not extras.allows_by_default(*names) for name in names]
    names, given = sorted({*links, *named, *extras.defaults}), {pair(*each) for each in allowed}

    def may_touch(first: str, second: str) -> bool:
        if frozenset((first, second)) in planner.skipped_pairs or pair(first, second) in extras.waiting:
            return True
        pairs = pairs_between(things, links, first, second)
        return extras.allows_by_default(first, second) or (bool(pairs) and given.issuperset(pairs))

    rows = [[may_touch(first, second) for second in names] for first in names]
    return Matrix(names, rows, list(extras.defaults), list(extras.defaults.values()))
