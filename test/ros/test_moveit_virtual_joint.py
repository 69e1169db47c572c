"""A robot that the SRDF's virtual joint carries somewhere in the planning frame. No test here needs moveit_msgs."""

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import MultiDOFJointState
from std_msgs.msg import Header

import komo_ros as komo
from komo_ros.description.shapes import compose
from komo_ros.occupancy.grid import transformed
from komo_ros.occupancy.mapping import DepthScan
from komo_ros.ros.moveit.capabilities import from_the_robot, solve_fk
from komo_ros.ros.moveit.objects import inverse, pose_of, transform_of
from komo_ros.ros.moveit.records import REMOVE, AttachedObject, Change, Code, MoveItError, Octomap, SceneChange, State
from komo_ros.ros.scene.cloud_filter import SelfFilter
from komo_ros.ros.scene.occupancy import SceneMap
from komo_ros.ros.scene.update import CLOUD

from support import LEFT, RIGHT
from support.moveit import Bench, at, pose, thing
from support.octrees import full, tree_of
from support.rig import ball

DOCK = komo.Pose((2.0, 1.0, 0.0), (0, 0, 0.6, 0.8))
AWAY = komo.Pose((-3.0, 0.5, 0.0), (0, 0, -0.8, 0.6))


def mounted(planner, kind="planar", where=DOCK):
    joint = f'<virtual_joint name="wheels" type="{kind}" parent_frame="odom" child_link="base"/>'
    drive(bench := Bench(planner, f"<robot>{joint}</robot>"), where)
    return bench


def drive(bench, where):
    """Let tf2 have the root link at a pose in `odom`, or with None nowhere. `shelf` is fixed in `odom`."""
    frames = {"odom": komo.Pose(), "shelf": komo.Pose((0, 0, 1))} if where else {}
    bench.context.tf.fixed_frames = {name: compose(inverse(where), pose) for name, pose in frames.items()}
    bench.apply()


def standing(where, frame="odom"):
    bases = MultiDOFJointState(header=Header(frame_id=frame), joint_names=["wheels"], transforms=[transform_of(where)])
    return State(bases=bases, is_diff=True)


def on_hand(bench, where):
    return (where.matrix @ bench.planner.kinematics.transform("hand", LEFT) @ (0, 0, 0.03, 1))[:3]


@pytest.mark.parametrize("kind", ["planar", "floating"])
def test_poses_with_no_frame_are_in_the_parent_frame_and_so_are_the_answers(planner, kind):
    bench = mounted(planner, kind)
    goal = DOCK.matrix @ bench.tool(RIGHT)
    end = bench.plan(at(goal), start=standing(DOCK)).trajectory.positions[-1]
    assert bench.tool(end) == pytest.approx(bench.tool(RIGHT), abs=2e-3)
    assert solve_fk(bench.here(), ["tool"], "")[0].matrix == pytest.approx(DOCK.matrix @ bench.tool(LEFT))
    bench.apply(thing("ball", on_hand(bench, DOCK)), thing("cart", (-0.4, 0, 0), frame="base"))
    listed = bench.listing()
    assert "ball" in bench.contact() and listed.frame == listed.changes[1].frame == "odom"
    assert pose_of(listed.changes[1].pose).position == pytest.approx((DOCK.matrix @ (-0.4, 0, 0, 1))[:3])
    assert bench.context.given_root_pose(State(bases=listed.bases)).matrix == pytest.approx(DOCK.matrix)


def test_a_fixed_virtual_joint_leaves_the_root_link_as_the_planning_frame(planner):
    bench = mounted(planner, "fixed")
    bench.apply(thing("near", (1, 0, 0)), thing("far", (1, 0, 0), frame="odom"))
    near, far = (pose_of(change.pose).position for change in bench.listing().changes)
    assert near == (1, 0, 0) and far == pytest.approx((inverse(DOCK).matrix @ (1, 0, 0, 1))[:3])
    assert bench.listing().frame == "base" and not bench.listing().bases.joint_names


def test_objects_stay_in_the_world_when_the_robot_drives_and_its_own_go_along(planner):
    bench, spot = mounted(planner), TransformStamped(header=Header(frame_id="spot"), child_frame_id="odom")
    itself = TransformStamped(header=Header(frame_id="odom"), child_frame_id="odom")  # as RViz's panel sends it
    held = [AttachedObject("hand", thing("cup", (0, 0, 0.2), frame="tool"))]
    bench.apply(thing("post", on_hand(bench, AWAY)), attached=held, fixed_frames=[spot, itself])
    bench.update(add=[ball("deck", (-0.4, 0, 0))])
    cup = bench.here().frames.locate("cup").matrix
    assert not bench.contact()
    drive(bench, AWAY)
    locate = bench.here().frames.locate
    assert "post" in bench.contact() and locate("deck").position == (-0.4, 0, 0)
    assert locate("spot").matrix == pytest.approx(inverse(AWAY).matrix) == locate("odom").matrix
    assert locate("cup").matrix == pytest.approx(cup) and list(bench.listing().fixed_frames) == ["spot"]
    bench.apply(attached=[AttachedObject("", Change("cup", REMOVE))])
    drive(bench, DOCK)
    assert DOCK.matrix @ bench.here().frames.locate("cup").matrix == pytest.approx(AWAY.matrix @ cup)


def test_a_start_state_may_put_the_robot_elsewhere_unless_the_goal_executes(planner):
    bench = mounted(planner)
    bench.apply(thing("post", on_hand(bench, AWAY)))
    assert "post" in bench.contact(standing(AWAY)) and not bench.contact(standing(DOCK)) and not bench.contact()
    shelf = bench.here(standing(AWAY)).frames.locate("shelf")
    assert compose(AWAY, shelf).position == pytest.approx((0, 0, 1))
    assert not bench.contact(*from_the_robot(standing(AWAY), SceneChange(state=standing(AWAY))))
    with pytest.raises(MoveItError, match="must be in 'odom', not in 'map'") as refused:
        bench.here(standing(AWAY, "map"))
    assert refused.value.code == Code.INVALID_ROBOT_STATE


def test_a_scene_s_state_places_the_robot_only_while_tf_does_not(planner):
    bench = mounted(planner, where=None)
    bench.apply(thing("post", on_hand(bench, AWAY)), state=standing(AWAY))
    assert "post" in bench.contact()
    drive(bench, DOCK)
    bench.apply(state=standing(AWAY))
    assert not bench.contact()


def test_a_planar_joint_leaves_out_the_height_as_its_clients_do(planner, caplog):
    raised = komo.Pose(np.add(DOCK.position, (0, 0, 0.1)), DOCK.orientation)
    assert mounted(planner, "floating", raised).extras.root_pose.matrix == pytest.approx(raised.matrix)
    assert not caplog.text
    assert mounted(planner, "planar", raised).extras.root_pose.matrix == pytest.approx(DOCK.matrix)
    assert caplog.text.count("is not in the plane") == 1


def test_the_map_stays_in_the_world_when_the_robot_drives(planner):
    bench, data = mounted(planner), full(tree_of([((0, 0, 0), 0, True)]))
    bench.apply(octomap=Octomap("OcTree", data, 0.01, origin=pose(on_hand(bench, DOCK))))
    assert "<octomap>" in bench.contact()
    drive(bench, AWAY)
    assert not bench.contact() and "<octomap>" in bench.contact(standing(DOCK))
    assert pose_of(bench.listing().octomap.origin).position == pytest.approx(on_hand(bench, DOCK))


def test_the_cloud_stays_in_the_world_when_the_robot_drives(planner):
    bench, post = mounted(planner), on_hand(Bench(planner), AWAY)
    seen = transformed(inverse(DOCK).matrix, np.array([post, (9.0, 0, 0)]))
    bench.scene = komo.Scene([komo.Obstacle(CLOUD, komo.PointCloud(seen, 0.02))])
    assert not bench.contact()
    drive(bench, AWAY)
    assert CLOUD in bench.contact()

    known = komo.Scene([komo.Obstacle("part", komo.Sphere(0.01), compose(inverse(AWAY), komo.Pose(post)))])
    elsewhere = dict(zip(planner.joint_names, RIGHT, strict=True))
    (rest,) = SelfFilter(planner, 0.02, 0.02, elsewhere, seen).less(*bench.scene.obstacles, known).values()
    assert DOCK.matrix @ [*rest.shape.points[0], 1] == pytest.approx((9, 0, 0, 1)) and len(rest.shape.points) == 1
    assert compose(AWAY, rest.pose).matrix == pytest.approx(DOCK.matrix)


def test_a_cloud_joins_the_map_where_the_robot_stood_at_its_stamp(planner):
    bench, then = Bench(planner), komo.Pose((0.3, 0, 0), (0, 0, 0.6, 0.8))
    scan = DepthScan(np.array([[on_hand(bench, komo.Pose()), (2, 0, 1)]]), np.eye(4), 5.0, 0.02)
    (cell,) = SceneMap().with_scan(planner, bench.scene, bench.measured, then, scan, 0.02, 99)[0].memory.cells
    assert cell["witness"] == pytest.approx((then.matrix @ (2, 0, 1, 1))[:3])
