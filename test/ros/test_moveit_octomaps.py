"""Octomaps in MoveIt's scenes. No test here needs moveit_msgs."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.occupancy.grid import CUBES, MAP
from komo_ros.ros.moveit import listing
from komo_ros.ros.moveit.capabilities import from_the_robot
from komo_ros.ros.moveit.monitored_scene import SceneDiffs
from komo_ros.ros.moveit.records import REMOVE, Change, Matrix, Octomap, SceneChange, State

from support import LEFT, RIGHT
from support.moveit import Bench, pose, state, thing
from support.octrees import binary, full, occupied_leaves, tree_of

CELL, CUBE = ((-1, -1, 0), 0, True), ((-8, -8, 0), 3, True)
FAR_CELL, FREE_CELL = ((500, 0, 0), 0, True), ((0, 0, 0), 0, False)


@pytest.fixture
def bench(planner):
    return Bench(planner)


def on_hand(*leaves, encode=full):
    """Return a map whose origin is in the hand, where that is now."""
    return Octomap("OcTree", encode(tree_of(leaves)), 0.01, encode is binary, "hand", pose((0, 0, 0.02)))


@pytest.mark.parametrize("encode", [binary, full])
@pytest.mark.parametrize("leaves", [[CELL], [CUBE], [CUBE, FAR_CELL]])
def test_a_map_counts_in_its_frame_and_can_be_allowed_to_touch(bench, planner, leaves, encode):
    bench.apply(octomap=on_hand(*leaves, FREE_CELL, encode=encode))
    assert bench.contact() & {MAP, CUBES} and not bench.contact(state(RIGHT))
    listed = bench.listing()
    assert occupied_leaves(listed.octomap.data, False) == {leaf[:2] for leaf in leaves} and not listed.changes
    origin = listed.octomap.origin.position
    assert np.allclose((origin.x, origin.y, origin.z, 1), planner.kinematics.transform("hand", LEFT) @ (0, 0, 0.02, 1))
    assert not bench.listing(listing.GEOMETRY).octomap.data

    bench.apply(matrix=Matrix(default_names=[MAP], defaults=[True]))
    assert not bench.contact() and not bench.contact(diff=SceneChange([thing("ball", (2, 0, 0))]))
    assert MAP in (names := bench.listing().matrix.names) and CUBES not in names
    bench.apply(matrix=Matrix(["hand"], [[False]]))
    assert bench.contact()


@pytest.mark.parametrize(
    ("changes", "fields", "stays"),
    [
        ([thing("ball", (2, 0, 0))], {}, True),
        ([Change("", REMOVE)], {}, True),
        ([], {"octomap": on_hand(FAR_CELL)}, False),
        ([], {"octomap": on_hand(FREE_CELL)}, False),
        ([], {"octomap": Octomap("cleared")}, False),
        ([], {"octomap": Octomap("OcTree")}, False),
        ([], {"is_diff": False}, False),
        ([], {"replaces_world": True}, False),
    ],
)
def test_only_a_diff_with_no_id_leaves_the_map_alone(bench, changes, fields, stays):
    bench.apply(octomap=on_hand(CELL))
    bench.apply(*changes, **fields)
    assert bool(bench.contact()) == stays


def test_a_request_s_own_map_counts_for_it_alone(bench):
    assert MAP in bench.contact(diff=SceneChange(octomap=on_hand(CELL))) and not bench.contact()


@pytest.mark.parametrize("own", [on_hand(FAR_CELL), Octomap("cleared")])
@pytest.mark.parametrize("leaves", [[CELL], [CUBE, FAR_CELL]])
def test_a_goal_that_executes_heeds_the_node_s_map_besides_its_own(bench, planner, own, leaves):
    bench.apply(octomap=on_hand(((600, 0, 0), 0, True)))
    start, diff = from_the_robot(State(), SceneChange(octomap=own))
    running = bench.here(start, diff).resolved
    bench.apply(octomap=on_hand(*leaves))
    assert MAP in planner.check_state(LEFT, running.within(bench.scene)).message
    assert bench.contact(start, diff) and not bench.contact(diff=SceneChange(octomap=own))
    bench.apply(matrix=Matrix(default_names=[MAP], defaults=[True]))
    assert not bench.contact(start, diff)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"kind": "ColorOcTree"}, "'ColorOcTree'"),
        ({"kind": ""}, "must have the id"),
        ({"binary": True}, "the octomap: "),
        ({"frame": "moon"}, "'moon'"),
    ],
)
def test_a_bad_map_is_refused_with_the_rest_of_its_message(bench, fields, words):
    with pytest.raises(komo.InvalidInput, match=words):
        bench.apply(thing("ball", (2, 0, 0)), octomap=on_hand(CELL)._replace(**fields))
    with pytest.raises(komo.InvalidInput, match="is taken"):
        bench.apply(thing(MAP, (2, 0, 0)))


def test_the_monitored_scene_has_the_map_just_when_it_has_changed(bench):
    diffs = SceneDiffs(bench.context)

    def told(*changes, **fields):
        bench.apply(*changes, **fields)
        return diffs.next(bench.scene, bench.extras, bench.measured)

    assert told(octomap=on_hand(CELL)).octomap.data
    assert told(octomap=on_hand(CELL, encode=binary)) is None
    assert told(thing("ball", (2, 0, 0))).octomap == Octomap()
    changed = told(octomap=on_hand(CELL, FAR_CELL))
    assert len(occupied_leaves(changed.octomap.data, False)) == 2 and changed.is_diff and not changed.changes
    assert told(octomap=Octomap("OcTree")).octomap == Octomap("cleared")
