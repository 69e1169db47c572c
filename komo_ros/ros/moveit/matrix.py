"""The allowed-collision matrix, to and from the scene's allowed pairs."""

import itertools
from collections.abc import Collection

from komo_ros.common import sizes
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.planner import Planner
from komo_ros.ros.moveit.objects import Things, owners_in
from komo_ros.ros.moveit.records import Matrix, Pair
from komo_ros.ros.moveit.terms import Terms, pair, pairs_between


def read_matrix(matrix: Matrix, planner: Planner, terms: Terms) -> Terms:
    """Return terms in which all that a matrix allows is waiting. What the SRDF disables stays disabled."""
    count = len(matrix.names)
    sizes.require_at_most(count, sizes.LINKS, "names in the allowed-collision matrix")
    if {len(matrix.rows), *map(len, matrix.rows)} != {count} or len(matrix.default_names) != len(matrix.defaults):
        raise InvalidInput("the allowed-collision matrix needs a row and a column for each name, and each default")
    terms = terms._replace(defaults=dict(zip(matrix.default_names, matrix.defaults, strict=True)), denied=frozenset())
    waiting, denied, skipped = set[Pair](), set[Pair](), planner.skipped_pairs
    for i, j in itertools.combinations(range(count), 2):
        names, allowed = pair(matrix.names[i], matrix.names[j]), bool(matrix.rows[i][j])
        if frozenset(names) in skipped:
            if not allowed:
                raise InvalidInput(
                    f"the allowed-collision matrix has '{names[0]}' checked against '{names[1]}', which is not "
                    f"supported: that pair is {skipped[frozenset(names)]}; enable it in the SRDF"
                )
        elif allowed != terms.allows_by_default(*names):
            (waiting if allowed else denied).add(names)
    return terms._replace(waiting=frozenset(waiting), denied=frozenset(denied))


def write_matrix(things: Things, allowed: Collection[Pair], planner: Planner, terms: Terms) -> Matrix:
    """Return the matrix of all links, and of the objects that it says anything about."""
    links = dict.fromkeys(link.name for link in planner.robot.links)
    owners = owners_in(things)
    entries = ([owners.get(name, name) for name in names] for names in (*allowed, *terms.waiting, *terms.denied))
    named = [name for names in entries if not terms.allows_by_default(*names) for name in names]
    names, given = sorted({*links, *named, *terms.defaults}), {pair(*each) for each in allowed}

    def may_touch(first: str, second: str) -> bool:
        if frozenset((first, second)) in planner.skipped_pairs or pair(first, second) in terms.waiting:
            return True
        pairs = pairs_between(things, links, first, second)
        return terms.allows_by_default(first, second) or (bool(pairs) and given.issuperset(pairs))

    rows = [[may_touch(first, second) for second in names] for first in names]
    return Matrix(names, rows, list(terms.defaults), list(terms.defaults.values()))
