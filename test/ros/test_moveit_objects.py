"""MoveIt's scenes in the node's own. No test here needs moveit_msgs."""

import numpy as np
import pytest
from geometry_msgs.msg import Transform, TransformStamped, Vector3
from komo_interfaces.msg import Pair
from shape_msgs.msg import Plane
from std_msgs.msg import Header

import komo_ros as komo
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit import listing
from komo_ros.ros.moveit.capabilities import from_the_robot
from komo_ros.ros.moveit.records import APPEND, MOVE, REMOVE, AttachedObject, Change, Matrix, SceneChange, Shapes, State
from komo_ros.ros.scene.update import CLOUD

from support import LEFT, RIGHT
from support.moveit import Bench, joints, pose, solid, state, thing

FAR, QUARTER = (0.0, 0.9, 0.9), (0, 0, 0.5**0.5, 0.5**0.5)
BALL = solid("SPHERE", 0.03)
DUMBBELL = Change(
    "bell",
    pose=pose(FAR, QUARTER),
    geometry=[Shapes([BALL, BALL], [pose((0.02, 0, 0)), pose((-0.02, 0, 0))])],
    subframe_names=["tip"],
    subframe_poses=[pose((0.2, 0, 0))],
)


@pytest.fixture
def bench(planner):
    return Bench(planner)


def where(bench, frame):
    return bench.here().frames.locate(frame).position


def names(bench):
    return sorted(change.name for change in bench.listing(listing.NAMES).changes)


def on_hand(bench, name="ball"):
    return thing(name, (bench.planner.kinematics.transform("hand", LEFT) @ (0, 0, 0.03, 1))[:3], solid("SPHERE", 0.005))


def allowing(bench, name, allowed=True):
    """Return the scene's matrix with a row for a name, as clients make it."""
    matrix = bench.listing(listing.MATRIX).matrix
    rows = [[*row, allowed] for row in matrix.rows] + [[allowed] * (len(matrix.rows) + 1)]
    return matrix._replace(names=[*matrix.names, name], rows=rows)


def test_the_four_operations_on_an_object_of_several_shapes(bench):
    bench.apply(DUMBBELL)
    assert where(bench, "bell") == pytest.approx(FAR) and where(bench, "bell/tip") == pytest.approx((0, 1.1, 0.9))
    assert where(bench, "bell#2") == pytest.approx((0, 0.88, 0.9))
    bench.apply(thing("bell", (0.0, 0.9, 1.2), operation=APPEND))
    bench.apply(Change("bell", MOVE, pose=pose((1, 1, 1))))
    assert where(bench, "bell/tip") == pytest.approx((1.2, 1, 1)) and where(bench, "bell#3") == pytest.approx(
        (1, 1, 1.3)
    )
    bench.apply(Change("bell", MOVE, pose=pose((1, 1, 1)), geometry=[Shapes([], [pose((0, 0, z)) for z in (1, 2, 3)])]))
    assert where(bench, "bell#3") == pytest.approx((1, 1, 4))
    bench.apply(thing("bell", FAR), thing("other", (1, 1, 1)))
    assert [each.name for each in bench.scene.obstacles] == ["bell", "other"] and not bench.scene.markers
    assert bench.apply(Change("bell", REMOVE), Change("ghost", REMOVE)) == ["ghost"] and names(bench) == ["other"]
    assert not bench.apply(Change("", REMOVE)) and not names(bench)


def test_one_shape_with_no_pose_of_its_object_gives_that_its_own(bench):
    bench.apply(Change("ball", geometry=[Shapes([BALL], [pose(FAR)])]), thing("near", (0, 0, 0.3), frame="ball"))
    assert where(bench, "ball") == pytest.approx(FAR) and where(bench, "near") == pytest.approx((0, 0.9, 1.2))


def test_planes_and_cones_block_where_they_are(bench):
    y = bench.tool(LEFT)[1, 3]

    def plane(offset):
        return Change("plane", geometry=[Shapes([Plane(coef=[0.0, 2.0, 0.0, 2 * offset])])])

    assert "plane#1" in bench.contact(diff=SceneChange([plane(-y)])) and not bench.contact(
        diff=SceneChange([plane(0.9)])
    )
    below = bench.tool(LEFT)[:3, 3] - (0, 0, 0.25)
    upright = thing("cone", np.add(below, (0.15, -0.2, 0.2)), solid("CONE", 0.6, 0.25))
    assert not bench.contact(diff=SceneChange([upright]))
    flipped = upright._replace(pose=pose(np.add(below, (0.15, -0.2, 0.2)), (1, 0, 0, 0)))
    assert "cone" in bench.contact(diff=SceneChange([flipped]))


def test_a_listed_scene_gives_the_same_scene_again(bench, planner):
    mesh = to_messages.triangles(komo.Mesh(np.eye(3), np.array([[0, 1, 2]])))
    kinds = [
        Shapes([solid("CONE", 0.1, 0.2)]),
        Shapes([mesh], [pose((1, 0, 0))]),
        Shapes([Plane(coef=[1.0, 0, 0, 2.0])]),
    ]
    frame = TransformStamped(header=Header(frame_id="bin"), transform=Transform(translation=Vector3(x=2.0)))
    bench.apply(DUMBBELL, Change("mix", pose=pose(FAR), geometry=kinds), padding={"hand": 0.01}, fixed_frames=[frame])
    bench.apply(attached=[AttachedObject("hand", Change("bell"), ["left_finger"])], matrix=allowing(bench, "mix"))
    listed, other = bench.listing(), Bench(planner)
    assert (
        listed.changes[0].geometry[0].shapes == kinds[0].shapes
        and listed.changes[0].geometry[2].shapes == kinds[2].shapes
    )
    assert where(bench, "bin") == (2, 0, 0)
    other.apply(thing("old", FAR))
    other.apply(*listed.changes, attached=listed.attached, matrix=listed.matrix, padding=listed.padding, is_diff=False)
    assert set(other.scene.allowed) == set(bench.scene.allowed) and other.listing().padding == listed.padding
    theirs = {each.name: each for each in other.scene.obstacles}
    for own in bench.scene.obstacles:
        twin = theirs.pop(own.name)
        assert twin.pose.matrix == pytest.approx(own.pose.matrix) and twin.touch_links == own.touch_links
    assert not theirs and not bench.listing(listing.STATE).changes


def test_an_attached_object_travels_and_is_put_down_where_it_is(bench):
    grasp = bench.tool(LEFT)[:3, 3] - (0, 0, 0.1)
    bench.apply(DUMBBELL._replace(pose=pose(grasp)))
    bench.apply(attached=[AttachedObject("hand", Change("bell"), ["left_finger", "no_link"])])
    assert not names(bench) and bench.plan(joints(RIGHT)).success
    with pytest.raises(komo.InvalidInput, match="detach it first"):
        bench.apply(Change("bell", MOVE))
    with pytest.raises(komo.InvalidInput, match="held by 'hand'"):
        bench.apply(attached=[AttachedObject("base", Change("bell", REMOVE))])
    bench.measured["joint1"] = RIGHT[0]
    bench.apply(attached=[AttachedObject("", Change("", REMOVE))])
    assert names(bench) == ["bell"] and where(bench, "bell") == pytest.approx(bench.tool(RIGHT)[:3, 3] - (0, 0, 0.1))


@pytest.mark.parametrize("in_world", [True, False])
@pytest.mark.parametrize("removed", ["box", ""])
def test_an_object_that_one_diff_attaches_and_removes_from_the_world_is_attached(bench, in_world, removed):
    box = thing("box", (0, 0, 0.12), frame="tool")
    bench.apply(*[box] * in_world, matrix=allowing(bench, "box"))
    diff = SceneChange([Change(removed, REMOVE), thing("table", FAR)], State(attached=[AttachedObject("hand", box)]))
    assert bench.here(diff=diff).things["box"].link == "hand"
    assert not bench.apply(*diff.changes, state=diff.state)
    assert [grip.change.name for grip in bench.listing().attached] == ["box"] and names(bench) == ["table"]
    assert ("box", "forearm") in bench.scene.allowed


def test_the_world_s_changes_come_after_those_of_what_is_held(bench):
    box, let_go = thing("box", (0, 0, 0.12), frame="tool"), [AttachedObject("hand", Change("box", REMOVE))]
    bench.apply(attached=[AttachedObject("hand", box)])
    assert bench.apply(Change("box", REMOVE), thing("table", FAR)) == ["box"]
    assert bench.listing().attached and names(bench) == ["table"]
    assert not bench.apply(thing("box", (1, 1, 1)), attached=let_go) and where(bench, "box") == (1, 1, 1)
    bench.apply(attached=[AttachedObject("hand", box)])
    assert not bench.apply(Change("box", REMOVE), attached=let_go) and names(bench) == ["table"]
    bench.apply(attached=[AttachedObject("hand", thing("box", (0, 0, 0), frame="table"))], is_diff=False)
    assert where(bench, "box") == pytest.approx(FAR) and not names(bench)
    bench.apply(state=State(attached=let_go, is_diff=True), is_diff=False)
    assert not bench.scene.obstacles


def test_removing_an_absent_object_keeps_its_entries_in_the_matrix(bench):
    assert bench.apply(Change("ball", REMOVE), on_hand(bench), matrix=allowing(bench, "ball")) == ["ball"]
    assert not bench.contact()


def test_a_request_changes_only_its_own_scene_and_never_loses_what_is_held(bench):
    bench.apply(thing("block", bench.tool(LEFT)[:3, 3] - (0, 0, 0.12)))
    rod = AttachedObject("hand", thing("rod", (0, 0, 0.12), frame="tool"))
    assert bench.contact(State(attached=[rod], is_diff=True)) == {"rod", "block"} and not bench.contact()
    bench.apply(attached=[rod])
    assert bench.contact(state(LEFT, is_diff=False)) == {"rod", "block"}
    assert not bench.contact(State(attached=[AttachedObject("hand", Change("rod", REMOVE))], is_diff=True))
    without = SceneChange([Change("block", REMOVE)], is_diff=False)
    resolved = bench.here(diff=without).resolved
    bench.apply(thing("later", FAR))
    assert {each.name for each in resolved.within(bench.scene).obstacles} == {"rod", "later"}
    bench.apply(state=state(LEFT, is_diff=False))
    assert not bench.listing().attached


@pytest.mark.parametrize("own", [Change("ball", REMOVE), thing("ball", (0, 3, 0))])
def test_an_object_that_a_request_overrules_counts_again_once_the_node_s_has_changed(bench, own):
    def is_free():
        return bench.planner.check_state(LEFT, resolved.within(bench.scene)).success

    bench.apply(thing("ball", place := bench.tool(LEFT)[:3, 3] + (0, 0, 0.05), solid("SPHERE", 0.05)))
    resolved = bench.here(diff=SceneChange([own])).resolved
    bench.apply(thing("ball", place + 1e-4, solid("SPHERE", 0.05)))  # as the noise of a base's pose moves it
    assert bench.contact() and is_free()
    bench.apply(thing("ball", place + 5e-3, solid("SPHERE", 0.05)))
    assert not is_free()


def test_a_goal_that_executes_starts_where_the_robot_is_and_lets_go_of_nothing(bench):
    bench.apply(attached=[AttachedObject("hand", thing("cup", (0, 0, 0.12), frame="tool"))])
    start = state(RIGHT, attached=[AttachedObject("hand", thing("rod", (0, 0, 0.2), frame="tool"))])
    here = bench.here(
        *from_the_robot(start, SceneChange(state=state(RIGHT, attached=[AttachedObject("", Change("cup", REMOVE))])))
    )
    assert np.array_equal(here.q, LEFT) and [each.link for each in here.things.values()] == ["hand", "hand"]


def test_the_matrix_allows_pairs_also_before_their_object_comes(bench):
    bench.apply(matrix=allowing(bench, "ball"))
    bench.apply(on_hand(bench))
    bench.apply(on_hand(bench)._replace(operation=APPEND))
    assert not bench.contact() and ("ball#2", "hand") in bench.scene.allowed
    bench.apply(Change("ball", REMOVE), on_hand(bench))
    assert bench.contact() == {"hand", "ball"}


def test_defaults_of_the_matrix_yield_to_its_entries(bench):
    bench.apply(on_hand(bench))
    for matrix, contact in [
        (Matrix(default_names=["ball"], defaults=[True]), set()),
        (Matrix(default_names=["hand"], defaults=[True]), set()),
        (Matrix(default_names=["ball", "hand"], defaults=[True, False]), {"hand", "ball"}),
        (Matrix(["ball", "hand"], [[False] * 2] * 2, ["ball"], [True]), {"hand", "ball"}),
    ]:
        bench.apply(matrix=matrix)
        assert bench.contact() == contact


def test_padding_keeps_one_link_from_the_world_and_not_from_the_robot(bench):
    T = bench.planner.kinematics.transform("hand", LEFT)
    bench.apply(thing("ball", (T @ (0.12, 0, 0.02, 1))[:3], solid("SPHERE", 0.01)))
    bench.apply(padding={"hand": 0.01, "upper_arm": 0.15})
    assert not bench.contact()
    bench.apply(padding={"hand": 0.1, "upper_arm": 0.0})
    assert bench.contact() == {"hand", "ball"}
    bench.apply(matrix=Matrix(["ball", "hand"], [[True] * 2] * 2))
    assert not bench.contact() and bench.plan(joints(RIGHT)).success


def test_a_link_s_scale_keeps_the_world_off_all_that_the_scaled_link_and_its_load_would_cover(bench):
    (part,) = next(link for link in bench.planner.robot.links if link.name == "hand").collisions
    T = bench.planner.kinematics.transform("hand", LEFT) @ part.T_link_shape
    corner = T @ (*(0.5 * 1.49 * np.array(part.shape.size) * (1, 1, -1)), 1)
    bench.apply(thing("ball", corner[:3], solid("SPHERE", 1e-4)), scales={"hand": 1.4})
    assert not bench.contact() and bench.contact(diff=SceneChange(scales={"hand": 1.5})) == {"hand", "ball"}
    grown = bench.scene.link_padding["hand"]
    bench.apply(padding={"hand": 0.01})
    listed = bench.listing()
    assert (listed.scales["hand"], listed.padding["hand"], listed.scales["base"]) == (1.4, 0.01, 1.0)
    bench.apply(padding=listed.padding, scales=listed.scales)
    assert bench.scene.link_padding["hand"] == pytest.approx(grown + 0.01)
    bench.apply(attached=[AttachedObject("hand", thing("bar", (0, 0, 0.4), solid("CYLINDER", 0.6, 0.4), frame="tool"))])
    assert bench.scene.link_padding["hand"] == pytest.approx(0.4 * 0.5 + 0.01)
    for scale in (0.5, 1.0):
        bench.apply(scales={"hand": scale})
        assert bench.scene.link_padding["hand"] == 0.01 and bench.listing().scales["hand"] == scale


def test_a_new_world_replaces_the_objects_and_leaves_the_robot_and_the_matrix(bench):
    held = [AttachedObject("hand", thing("cup", (0, 0, 0.12), frame="tool"))]
    bench.apply(thing("old", FAR), attached=held, matrix=allowing(bench, "ball"))
    bench.apply(on_hand(bench), replaces_world=True)
    assert names(bench) == ["ball"] and len(bench.listing().attached) == 1 and not bench.contact()


def test_an_obstacle_of_points_is_not_listed_and_so_outlasts_a_whole_scene(bench):
    points = komo.PointCloud([FAR])
    bench.scene = komo.Scene([komo.Obstacle("scan", points), komo.Obstacle("load", points, link="hand")])
    assert not bench.listing().changes and not bench.listing().attached
    bench.apply(thing("ball", FAR), state=state(LEFT), is_diff=False)
    assert [each.name for each in bench.scene.obstacles] == ["scan", "load", "ball"]
    assert not bench.apply(Change("scan", REMOVE))


def test_a_request_s_padding_is_its_own_and_the_scene_s_counts_as_it_changes(bench):
    resolved = bench.here(diff=SceneChange(padding={"hand": 0.1})).resolved
    bench.apply(padding={"forearm": 0.2})
    assert bench.scene.link_padding == {"forearm": 0.2}
    assert resolved.within(bench.scene).link_padding == {"hand": 0.1, "forearm": 0.2}
    with pytest.raises(komo.InvalidInput, match="'foot'"):
        bench.here(diff=SceneChange(padding={"foot": 0.1}))


@pytest.mark.parametrize("by_default", [False, True])
def test_the_matrix_counts_for_the_node_s_own_updates_and_yields_to_them(bench, by_default):
    ball = to_messages.obstacle(komo.Obstacle("ball", komo.Sphere(0.005), komo.Pose((0, 0, 0.03))), "hand")
    matrix = Matrix(default_names=["ball"], defaults=[True]) if by_default else allowing(bench, "ball")

    def may_touch():
        listed = bench.listing(listing.MATRIX).matrix
        shown = "ball" in listed.names and listed.rows[listed.names.index("ball")][listed.names.index("hand")]
        assert bench.planner.check_state(LEFT, bench.scene).success == shown == (not bench.contact())
        return shown

    bench.apply(matrix=matrix)
    bench.update(add=[ball])
    assert may_touch()
    bench.update(disallow=[Pair(first="hand", second="ball")])
    bench.apply(thing("other", FAR))
    bench.apply(matrix=bench.listing().matrix)
    assert not may_touch()
    bench.update(allow=[Pair(first="hand", second="ball")])
    assert may_touch()
    for withdrawal in ({"clear": True}, {"disallow": [Pair(first="hand", second="ball")]}):
        bench.apply(Change("ball", REMOVE))
        bench.apply(matrix=matrix)
        bench.update(add=[ball], **withdrawal)
        assert not may_touch()


def test_a_link_s_default_adds_no_row_for_each_object(bench):
    bench.apply(thing("ball", FAR), matrix=Matrix(default_names=["hand"], defaults=[True]))
    assert ("ball", "hand") in bench.scene.allowed and "ball" not in bench.listing().matrix.names


def test_a_matrix_changes_the_pairs_of_the_point_cloud_only_if_it_names_that(bench):
    bench.scene = komo.Scene([komo.Obstacle(CLOUD, komo.PointCloud([FAR], 0.01))], allowed=[("hand", CLOUD)])
    for matrix in (Matrix(["hand"], [[False]]), bench.listing().matrix):
        bench.apply(matrix=matrix)
        assert bench.scene.allowed == (("hand", CLOUD),)
    bench.apply(matrix=Matrix(["hand", CLOUD], [[False] * 2] * 2))
    assert not bench.scene.allowed


def test_objects_that_one_link_holds_may_overlap_for_every_request(bench):
    bench.apply(attached=[AttachedObject("hand", thing(name, (0, 0, 0.12), frame="tool")) for name in ("cup", "lid")])
    assert bench.planner.plan(komo.Request(LEFT, komo.JointGoal(RIGHT), scene=bench.scene)).success


@pytest.mark.parametrize(
    ("change", "fields", "words"),
    [
        (None, {"scales": {"foot": 1.1}}, "link_scale names an unknown link 'foot'"),
        (None, {"scales": {"hand": 0.0}}, "scale of 'hand'"),
        (None, {"scales": {"hand": 2.0}, "padding": {"hand": -0.01}}, "padding of 'hand'"),
        (None, {"padding": {"foot": 0.1}}, "'foot'"),
        (None, {"padding": {"hand": -0.1}}, "padding of 'hand'"),
        (None, {"matrix": Matrix(["base", "shoulder"], [[False] * 2] * 2)}, "enable it in the SRDF"),
        (None, {"matrix": Matrix(["base", "shoulder"], [[True]])}, "a row and a column"),
        (None, {"attached": [AttachedObject("hand", Change("ghost"))]}, "'ghost': it has no shape"),
        (None, {"attached": [AttachedObject("foot", thing("a", FAR))]}, "'foot'"),
        (None, {"attached": [AttachedObject("hand", Change("a", MOVE))]}, "not operation 3"),
        (Change("a", MOVE), {}, "cannot be moved"),
        (Change("a", 9), {}, "no operation 9"),
        (Change("a"), {}, "no shape"),
        (thing("hand", FAR), {}, "is taken"),
        (thing("first#2", FAR), {}, "is taken"),
        (thing("a", FAR, frame="moon"), {}, "'moon'"),
        (thing("a", FAR, solid("PRISM", 1)), {}, "type 5 is not supported"),
        (thing("a", FAR, solid("BOX", 1, 1)), {}, "dimensions"),
        (thing("a", FAR, subframe_names=["tip"]), {}, "each subframe"),
    ],
)
def test_a_change_is_refused_by_name(bench, change, fields, words):
    with pytest.raises(komo.InvalidInput, match=words):
        bench.apply(thing("first", FAR), *filter(None, [change]), **fields)
