"""Batch inverse kinematics: what it solves is right, the rest has a reason, and threads change nothing."""

import threading

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Status
from komo_ros.ik.tuning import BATCH_IK
from komo_ros.planning.goals import batch_ik, batch_request, pose_ik, sampler

from support import LEFT, RIGHT, WALL, WALLED, needs, pose_at
from support.loads import Torques, crate
from support.oracle import DEMO_URDF
from support.urdf import BALL, collision, gantry, joint, link, robot

DOWN = [0, 1, 0, 0]
FREE, IN_WALL, FAR, TOO_HIGH = [0.4, 0.3, 0.3, *DOWN], [0.55, 0, 0.3, *DOWN], [3, 0, 0, *DOWN], [0, 0, 1.2, *DOWN]


def poses_at(engine, states, frame="tool"):
    at = engine.frame(frame, states)
    return np.hstack([at.position, Rotation.from_matrix(at.rotation).as_quat()])


@pytest.fixture(scope="module")
def referee(planner):
    """Functions that draw reachable poses of the demo arm, and count the wrong solutions."""
    module, names = needs("referee.poses"), planner.joint_names
    described = needs("referee").read_description(DEMO_URDF, DEMO_URDF.replace(".urdf", ".srdf"))

    def draw(scene, count, frame="tool"):
        return module.free_poses(described, scene, {}, names, frame, count, np.random.default_rng(0))

    def wrong(scene, poses, found, frame="tool", **rules):
        states = dict(zip(names, found.positions[found.solved].T, strict=True))
        return module.wrong_solutions(described, scene, states, names, frame, poses[found.solved], **rules).sum()

    return draw, wrong


def test_reachable_poses_among_obstacles_are_solved_alike_on_any_count_of_threads(planner, shelf, referee):
    (draw, wrong), scene = referee, shelf.scene
    poses = draw(scene, 600)
    one, three = (
        planner.inverse_kinematics_batch("tool", poses, shelf.start, scene=scene, parameters={"threads": threads})
        for threads in (1, 3)
    )
    assert one.solved.shape == (600,) and one.positions.shape == (600, 7) and one.solved.mean() >= 0.995
    assert wrong(scene, poses, one) == 0
    assert np.array_equal(one.positions, three.positions, equal_nan=True)
    assert wrong(scene, poses, planner.inverse_kinematics_batch("tool", poses, shelf.start)) > 0
    assert wrong(scene, np.roll(poses, 1, axis=0), one) == one.solved.sum()


@pytest.mark.parametrize("axes", [7, 4, 0])
def test_a_held_object_is_placed_with_the_required_clearance(planner, referee, axes):
    (draw, wrong), scene, rules = referee, komo.Scene([WALL, crate(0.0)]), {"required_clearance": 0.05}
    poses = draw(scene, 200, "crate")
    strict, plain = (
        planner.inverse_kinematics_batch("crate", poses, LEFT, scene=scene, align_axes=axes, parameters=parameters)
        for parameters in (rules, {})
    )
    assert strict.solved.mean() > 0.8 and wrong(scene, poses, strict, "crate", parameters=rules, axes=axes) == 0
    assert wrong(scene, poses, plain, "crate", parameters=rules, axes=axes) > 0


def test_an_unsolved_pose_has_a_reason_and_no_state(planner):
    found = planner.inverse_kinematics_batch("tool", [FREE, IN_WALL, FAR, TOO_HIGH], LEFT, scene=WALLED)
    assert found.statuses.tolist() == [Status.SUCCESS, Status.GOAL_IN_COLLISION, *[Status.GOAL_UNREACHABLE] * 2]
    assert found.solved.tolist() == [True, False, False, False] and np.isnan(found.positions[1:]).all()


@pytest.mark.parametrize("pose, most", [(FAR, 0), (IN_WALL, 10), (TOO_HIGH, 60)])
def test_a_hopeless_pose_gets_few_starts(planner, monkeypatch, pose, most):
    solve, counts = pose_ik.solve_from, []
    monkeypatch.setattr(pose_ik, "solve_from", lambda *given: (counts.append(len(given[3])), solve(*given))[1])
    assert not planner.inverse_kinematics_batch("tool", [pose], LEFT, scene=WALLED).solved.any()
    assert sum(counts) <= most


def test_the_true_shapes_decide_about_a_ball_inside_a_mesh():
    box = needs("trimesh").creation.box((0.5, 0.5, 0.5))
    planner = komo.Planner(komo.load_robot(gantry(collision(BALL))))
    scene, frame = (
        komo.Scene([komo.Obstacle("block", komo.Mesh(box.vertices, box.faces))]),
        planner.robot.links[-1].name,
    )
    poses = [[x, 0, 0, 0, 0, 0, 1] for x in (0, 0.298, 0.3003, 0.5)]
    found = planner.inverse_kinematics_batch(frame, poses, [0, 0, 0], scene=scene)  # the start is in it too
    assert found.statuses.tolist() == [*[Status.GOAL_IN_COLLISION] * 2, *[Status.SUCCESS] * 2]


def test_a_part_may_rest_on_a_table_but_not_sit_in_the_arm(planner):
    table = komo.Obstacle("table", komo.Box((0.3, 0.3, 0.1)), komo.Pose((0.5, 0, 0.05)))
    poses = [[0.5, 0, 0.125 - depth, *DOWN] for depth in (0.001, 0.005)]
    found = planner.inverse_kinematics_batch("crate", poses, LEFT, scene=komo.Scene([table, crate(0.0)]))
    assert found.statuses.tolist() == [Status.SUCCESS, Status.GOAL_IN_COLLISION]
    in_fingers = komo.Obstacle("plate", komo.Box((0.2, 0.2, 0.01)), link="tool")
    assert not planner.inverse_kinematics_batch("tool", [FREE], LEFT, scene=komo.Scene([in_fingers])).solved.any()


def test_a_load_is_held_within_the_effort_limits(planner):
    poses = [[x, 0, 0.3, *DOWN] for x in np.linspace(0.3, 0.7, 9)]
    torques = Torques(planner, [load := crate(6.0)])
    found, free = (
        planner.inverse_kinematics_batch("tool", poses, LEFT, scene=komo.Scene([load]), parameters=parameters)
        for parameters in ({"effort_scaling": 0.5}, {"check_efforts": "never"})
    )
    assert free.solved.all() and set(found.statuses.tolist()) == {Status.SUCCESS, Status.GOAL_OUT_OF_LIMITS}
    assert max(np.abs(torques.at(q) / torques.limits).max() for q in found.positions[found.solved]) <= 0.5


@pytest.fixture(scope="module")
def crane():
    """A long rail, a lift outside the group, a continuous joint, and a pair of joints that mimic."""
    parts = [*map(link, ("hall", "cart", "mast", "jib", "fore", "wrist")), link("hook", collision(BALL))]
    mimic = '<mimic joint="elbow" multiplier="-0.5"/>'
    joints = [
        joint("rail", "hall", "cart", "prismatic", axis=(1, 0, 0), span=(-60, 60)),
        joint("lift", "cart", "mast", "prismatic", span=(0, 2)),
        joint("turn", "mast", "jib", "continuous"),
        joint("elbow", "jib", "fore", xyz=(1, 0, 0), axis=(0, 1, 0), span=(-1, 1)),
        joint("level", "fore", "wrist", xyz=(0.5, 0, 0), axis=(0, 1, 0), more=mimic),
        joint("mount", "wrist", "hook", "fixed", (0.2, 0, 0)),
    ]
    group = "".join(f'<joint name="{name}"/>' for name in ("rail", "turn", "elbow"))
    srdf = f'<robot name="crane"><group name="arm">{group}</group></robot>'
    return komo.Planner(komo.load_robot(robot(*parts, *joints), srdf), "arm")


@pytest.mark.parametrize("axes", ["xyz", "z", ""])
def test_three_joints_of_every_kind(crane, axes):
    start, world = {"rail": 0.0, "turn": 0.0, "elbow": 0.0, "lift": 1.5}, crane.world(held={"lift": 1.5})
    poses = poses_at(world, np.random.default_rng(0).uniform([-60, -4, -1], [60, 4, 1], (200, 3)), "hook")
    found = crane.inverse_kinematics_batch("hook", poses, start, align_axes=axes)
    assert found.solved.all() and np.abs(poses_at(world, found.positions, "hook") - poses)[:, :3].max() < 5e-4
    assert crane.inverse_kinematics_batch("hook", poses, start | {"lift": 0.0}, align_axes=axes).solved.sum() == 0


def test_a_pose_that_is_met_only_within_the_tolerances(crane):
    exact = poses_at(crane.kinematics, [[3.0, 1.0, 0.3]], "hook")[0]
    rolled = [*exact[:3], *(Rotation.from_quat(exact[3:]) * Rotation.from_rotvec([0.2, 0, 0])).as_quat()]
    for tolerance, solved in ((0.15, False), (0.25, True)):
        found = crane.inverse_kinematics_batch(
            "hook", [rolled], [0, 0, 0], parameters={"orientation_tolerance": tolerance}
        )
        assert found.solved.tolist() == [solved]


def test_joint_ranges_bind(planner):
    poses = poses_at(planner.kinematics, [LEFT, RIGHT])
    found = planner.inverse_kinematics_batch("tool", poses, LEFT, joint_ranges={"joint1": (0.2, 0.4)})
    assert found.solved.any() and np.abs(found.positions[found.solved, 0] - 0.3).max() <= 0.1 + 1e-12


def test_a_cancel_keeps_what_was_solved(planner, monkeypatch):
    cancel, next_round = threading.Event(), batch_ik.BatchIk.next_round
    monkeypatch.setattr(batch_ik.BatchIk, "next_round", lambda self: (next_round(self), cancel.set())[0])
    monkeypatch.setattr(batch_request, "BATCH_IK", BATCH_IK._replace(block=3))
    found = planner.inverse_kinematics_batch("tool", [FREE, FAR, TOO_HIGH, FREE], RIGHT, cancel=cancel)
    assert found.statuses.tolist() == [Status.SUCCESS, Status.GOAL_UNREACHABLE, *[Status.CANCELLED] * 2]
    assert np.isfinite(found.positions).all(axis=1).tolist() == found.solved.tolist()


def test_only_the_calls_own_deadline_counts(demo):
    hasty, poses = komo.Planner(demo.robot, demo.group, {"deadline": 0.001}), np.tile(FREE, (BATCH_IK.block + 1, 1))
    assert hasty.inverse_kinematics_batch("tool", poses, LEFT).solved.all()
    found = hasty.inverse_kinematics_batch("tool", poses, LEFT, parameters={"deadline": 0.001})
    assert found.statuses[-1] == Status.NO_SOLUTION and "deadline" in found.warnings[-1]


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"poses": FREE}, r"shape \(n, 7\)"),
        ({"poses": np.zeros((2, 6))}, r"shape \(n, 7\)"),
        ({"poses": [FREE, FREE[:5]]}, "rows of equal length"),
        ({"poses": None}, "must be numbers"),
        ({"poses": [[np.nan, *FREE[1:]]]}, "finite"),
        ({"poses": [FREE, [0] * 7]}, "orientation of pose 1"),
        ({"poses": np.broadcast_to(FREE, (10**9, 7))}, "the limit is 1,000,000"),
        ({"frame": "tol", "poses": []}, "did you mean 'tool'"),
        ({"start": LEFT[:3]}, "the start"),
        ({"start": 90 * LEFT}, "outside its limits"),
        ({"align_axes": "w"}, "align_axes"),
        ({"parameters": {"sed": 1}}, "did you mean 'seed'"),
    ],
)
def test_bad_input_is_refused(planner, changes, words):
    with pytest.raises(komo.KomoError, match=words):
        planner.inverse_kinematics_batch(**{"frame": "tool", "poses": [FREE], "start": LEFT} | changes)


def test_no_pose_and_doubtful_poses(planner):
    assert planner.inverse_kinematics_batch("tool", [], LEFT).positions.shape == (0, 7)
    found = planner.inverse_kinematics_batch("tool", [[*FREE[:3], 0, 3, 0, 0], [400, 300, 300, *DOWN]], LEFT)
    assert found.solved.tolist() == [True, False]
    assert "norm 3" in found.warnings[0] and "millimetres" in found.warnings[1]


def test_a_goal_set_finds_its_one_free_pose_in_the_second_batch(planner, monkeypatch):
    free, draw, batches = pose_at(planner, RIGHT), sampler.random_starts, []
    blocked = [komo.Pose((0.55, 0, z), DOWN) for z in np.linspace(0.2, 0.3, 999)]  # all are nearer to the start
    monkeypatch.setattr(sampler, "random_starts", lambda *given: (batches.append(given), draw(*given))[1])
    result = planner.inverse_kinematics(
        komo.Request(LEFT, komo.PoseGoal("tool", any_of=[*blocked, free]), scene=WALLED)
    )
    assert result.chosen == 999 and len(batches) == 2
