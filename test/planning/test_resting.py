"""Planned lifts, put-downs, escapes and clearances, measured by Coal."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo

from support import LEFT, RIGHT, WALLED, dense, pose_at, urdf
from support.oracle import Oracle, curve, distance, solid
from support.resting import as_mesh, assert_parts_and_arrives, gantry, part, table


def planned(planner, request):
    result = planner.plan(request)
    assert result.success, result.message
    assert planner.validate(result.trajectory, request.scene, parameters=request.parameters).success
    return result.trajectory


@pytest.mark.parametrize("held", ["box", "cylinder", "mesh"])
@pytest.mark.parametrize("support", ["box", "mesh", "cloud"])
def test_a_part_is_lifted_from_one_rest_to_the_next(held, support):
    goal = komo.PoseGoal("body", komo.Pose((0.2, 0.1, -1.5e-3)))
    trajectory = planned(gantry(), komo.Request([-0.2, 0, -1e-3], goal, scene=komo.Scene([part(held), table(support)])))
    assert_parts_and_arrives(dense(trajectory)[:, 2])


def test_the_clearance_of_a_motion_from_a_touch_is_minus_its_depth():
    scene = komo.Scene([part(), table()])
    result = gantry().plan(komo.Request([0, 0, -1e-3], komo.JointGoal([0.1, 0, 0.1]), scene=scene))
    assert -1.2e-3 < result.clearance < -1e-3 and "a touch at an end only" in result.message
    assert gantry().validate(result.trajectory, scene).clearance == result.clearance


def slab_under(oracle, q, held, depth, name, normal=(0, 0, 1)):
    """Return a box that the held thing is `depth` into at `q`."""
    T_part, shape, T = oracle.frames(q)[held.link] @ held.pose.matrix, komo.Box((0.12, 0.12, 0.02)), np.eye(4)
    T[:3, :3] = Rotation.align_vectors([normal], [(0, 0, 1)])[0].as_matrix()
    T[:3, 3] = T_part[:3, 3] - 0.1 * T[:3, 2]
    T[:3, 3] += (distance(solid(held.shape), T_part, solid(shape), T) + depth) * T[:3, 2]
    return komo.Obstacle(name, shape, komo.Pose.from_matrix(T))


@pytest.mark.parametrize("seed", range(12))
def test_an_arm_moves_a_part_between_random_rests(planner, seed):
    random, oracle = np.random.default_rng(seed), Oracle(planner)
    start, end = (q + random.uniform(-0.15, 0.15, 7) * (seed % 3 > 0) for q in (LEFT, RIGHT))
    shape = komo.Cylinder(radius=0.02, height=0.06) if seed % 2 else komo.Box((0.04, 0.05, 0.06))
    held = komo.Obstacle("part", shape, komo.Pose((0, 0, 0.12)), "tool")
    slabs = [slab_under(oracle, q, held, random.uniform(0, 1.9e-3), name) for q, name in ((start, "a"), (end, "b"))]
    if seed % 4 == 3:
        slabs.append(slab_under(oracle, start, held, 5e-4, "side", (1, 0, 0)))
    goal = komo.PoseGoal("tool", pose_at(planner, end)) if seed % 4 < 2 else komo.JointGoal(end)
    parameters = {"required_clearance": 0.02 * (seed % 6 == 4)}
    trajectory = planned(planner, komo.Request(start, goal, scene=komo.Scene([held, *slabs]), parameters=parameters))
    states = curve(trajectory)(np.linspace(0, trajectory.duration, 600))
    poses = [oracle.frames(q)["tool"] @ held.pose.matrix for q in states]
    for slab in slabs:
        assert_parts_and_arrives(
            np.array([distance(solid(shape), T, solid(slab.shape), slab.pose.matrix) for T in poses])
        )
    assert oracle.clearance(states[::6], komo.Scene(slabs)) > 0


def test_a_link_backs_out_and_stays_out():
    scene, parameters = komo.Scene([table(top=0.153)]), {"escape_depth": 0.005}
    trajectory = planned(
        gantry(), komo.Request([0, 0, 0], komo.JointGoal([0.25, 0, 0.005]), scene=scene, parameters=parameters)
    )
    assert_parts_and_arrives(dense(trajectory)[:, 2] - 0.003)
    result = gantry().plan(komo.Request([0, 0, 0], komo.JointGoal([0.1, 0, 0]), scene=scene, parameters=parameters))
    assert result.status == komo.Status.GOAL_IN_COLLISION and "3 mm deep; escape_depth lets" in result.message


@pytest.mark.parametrize("goal", [komo.JointGoal([0, 0, -0.005]), komo.PoseGoal("body", komo.Pose((0, 0, -0.005)))])
def test_a_goal_that_is_too_deep_names_the_depth(goal):
    result = gantry().plan(komo.Request([0, 0, 0.1], goal, scene=komo.Scene([part(), table()])))
    assert result.status == komo.Status.GOAL_IN_COLLISION
    assert "'part' touches 'table', 5 mm deep; resting_depth" in result.message


def test_the_required_clearance_is_kept_from_a_wall(planner):
    def least(required):
        request = komo.Request(LEFT, komo.JointGoal(RIGHT), scene=WALLED, parameters={"required_clearance": required})
        states, oracle, (wall,) = dense(planned(planner, request), count=200), Oracle(planner), WALLED.obstacles
        shapes = [(link.name, solid(c.shape), c.T_link_shape) for link in planner.robot.links for c in link.collisions]
        return min(
            distance(shape, frames[name] @ T, solid(wall.shape), wall.pose.matrix)
            for frames in map(oracle.frames, states)
            for name, shape, T in shapes
        )

    assert least(0.0) < 0.08 <= least(0.08)


def test_a_pair_that_cannot_move_needs_no_clearance():
    base = urdf.link("base", urdf.collision(urdf.BALL))
    arm = urdf.link("arm", urdf.collision(urdf.BALL, (0.5, 0, 0.2)))
    planner = komo.Planner(komo.load_robot(urdf.robot(base, arm, urdf.joint("swing", "base", "arm"))))
    scene = komo.Scene([table(top=-0.06)])
    result = planner.plan(komo.Request([0], komo.JointGoal([1]), scene=scene, parameters={"required_clearance": 0.05}))
    assert result.success and "table" not in str(result.warnings)


def test_a_widened_goal_ends_free_if_it_can():
    goal, scene = komo.PoseGoal("body", komo.Pose((0, 0, -0.011))), komo.Scene([part(), table()])
    trajectory = planned(
        gantry(), komo.Request([0, 0, 0.1], goal, scene=scene, parameters={"position_tolerance": 0.02})
    )
    assert 0 < trajectory.positions[-1, 2] < 0.009


def test_a_part_rests_in_a_tray_of_many_bodies_under_a_clearance():
    tiles = [((0.1, 0.6, 0.01), (x, 0, -0.005)) for x in (-0.16, -0.05, 0.05, 0.16)]
    tray = komo.Obstacle("tray", as_mesh(*tiles, ((0.01, 0.6, 0.1), (0, 0, 0.05)), divisions=1))
    scene, parameters = komo.Scene([part(), tray]), {"required_clearance": 0.03, "deadline": 10}
    goal = komo.PoseGoal("body", komo.Pose((0.14, 0, 0)), approach=komo.Straight((0, 0, -1), 0.05))
    trajectory = planned(gantry(), komo.Request([-0.14, 0, 0], goal, scene=scene, parameters=parameters))
    assert trajectory.positions[:, 2].max() > 0.13


def test_a_part_that_hovers_within_the_clearance_does_not_rest():
    goal, scene = komo.PoseGoal("body", komo.Pose((0, 0, 0.01))), komo.Scene([part(), table()])
    result = gantry().plan(
        komo.Request([0, 0, 0.1], goal, scene=scene, parameters={"required_clearance": 0.03, "deadline": 1})
    )
    assert result.status == komo.Status.GOAL_IN_COLLISION and "'part' is 10 mm from 'table'" in result.message


def test_a_tool_path_that_drags_a_part_says_so():
    goal = komo.PoseGoal("body", komo.Pose((0.05, 0, -1e-3)), cartesian=True)
    result = gantry().plan(
        komo.Request([0, 0, -1e-3], goal, scene=komo.Scene([part(), table()]), parameters={"deadline": 3})
    )
    assert result.status == komo.Status.NO_SOLUTION and "'part' does not part from 'table'" in result.message


@pytest.mark.parametrize("gap", [-1.5e-3, 3e-4])
def test_an_approach_along_a_neighbour_needs_a_gap_and_says_so_before_any_search(gap):
    neighbour = komo.Obstacle("neighbour", komo.Box((0.04, 0.04, 0.04)), komo.Pose((0.04 + gap, 0, 0.02)))
    goal, phases = komo.PoseGoal("body", komo.Pose((0, 0, 0)), approach=komo.Straight((0, 0, -1), 0.06)), []
    request = komo.Request([-0.2, 0, 0.1], goal, scene=komo.Scene([part(), table(), neighbour]))
    result = gantry().plan(request, progress=lambda now: phases.append(now.phase))
    if gap > 0:
        assert result.success, result.message
    else:
        assert (result.status, result.contact) == (komo.Status.GOAL_IN_COLLISION, ("part", "neighbour"))
        assert "may slide" in result.message and "seed" not in phases
