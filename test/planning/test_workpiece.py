"""Goals that are measured in a workpiece, while it moves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Pose, PoseGoal, Request, Status, Straight, Task, maps
from komo_ros.motion.compiled_maps import reader_of
from komo_ros.tasks.frame_maps import Segment, ToolPose

from support.oracle import Oracle, curve
from support.tool_paths import assert_follows, shifted
from support.trees import tree_with_mimic, unchecked
from support.workpieces import CELLS, between_ramps, cell_named

DOWNWARDS = Task(maps.Axis("tool"), mode="equality", target=[0, 0, -1], tolerance=0.02)


def angles(poses, T):
    return Rotation.from_matrix(poses[:, :3, :3] @ T[:3, :3].T).magnitude()


def assert_at(T, pose):
    assert np.linalg.norm(T[:3, 3] - pose.position) < 5e-4 and angles(T[None], pose.matrix) < 5e-3


def nearby(cell, random, metres=0.06, radians=0.15):
    shift, turn = Rotation.random(2, random_state=random).apply([1, 0, 0])
    return shifted(cell.here, metres * shift, radians * turn)


def pipe_seam(cell, turn, count):
    """Return the poses that the tool takes in the plate, if only that turns."""
    return [
        Pose.from_matrix(T) for T in cell.seen(cell.q + np.outer(np.arange(1, count + 1) * turn / count, np.eye(8)[7]))
    ]


@pytest.mark.parametrize("seed", range(3))
def test_a_positioner_turns_a_seam_under_a_torch_that_points_down(seed):
    cell, random = cell_named("positioner"), np.random.default_rng(seed)
    *through, last = pipe_seam(cell, random.choice([-1, 1]) * random.uniform(3, 5), 50)
    speed = random.uniform(0.02, 0.05)
    goal, result = cell.plan(
        last, [DOWNWARDS], through=through, align_axes="z", tool_speed=speed, min_tool_speed=0.95 * speed
    )
    times, poses, speeds = cell.traced(result)
    cell.oracle.assert_safe(result, samples=40)
    assert_follows(poses, replace(goal, blend=1e-3))
    assert 0.95 * speed <= between_ramps(speeds).min() and speeds.max() <= speed
    assert not [text for text in result.warnings if "tool_speed" in text]
    assert cell.poses(curve(result.trajectory)(times), "tool")[:, 2, 2].max() < -np.cos(0.03)
    passed = cell.seen(curve(result.trajectory)(result.through_times))
    assert np.abs(passed[:, :3, 3] - [pose.position for pose in through]).max() < 5e-4


def test_a_turntable_that_cannot_tilt_uses_the_tolerance_of_the_task():
    cell = cell_named("positioner")
    leaning = cell.seen([cell.q + np.array([0, 0, 0, 0, 0.01, 0, 0, 0.05])])[0]
    goal = PoseGoal("tool", Pose.from_matrix(leaning), workpiece="plate", cartesian=True, align_axes="z")
    request = Request(cell.start, goal, tasks=[DOWNWARDS], joint_ranges={"tilt": (0.5, 0.5)})
    times, poses, _ = cell.traced(result := cell.planner.plan(request))
    assert_follows(poses, goal)
    assert 0.005 < np.abs(cell.poses(curve(result.trajectory)(times), "tool")[:, :2, 2]).max() <= 0.02
    assert not cell.planner.plan(replace(request, tasks=[replace(DOWNWARDS, tolerance=0.002)])).success


def test_relative_to_cannot_do_that_and_points_to_workpiece():
    cell = cell_named("positioner")
    *through, last = pipe_seam(cell, 1.0, 10)
    result = cell.plan(last, [DOWNWARDS], through=through, align_axes="z", workpiece=None, relative_to="plate")[1]
    assert not result.success and "workpiece" in next(text for text in result.warnings if "stay still" in text)


@pytest.mark.parametrize("name", CELLS)
def test_a_cartesian_path_and_its_limits(name):
    cell, random = cell_named(name), np.random.default_rng(1)
    limits = {"tool_speed": 0.08, "tool_acceleration": 0.2, "max_tilt": 0.4}
    goal, result = cell.plan(nearby(cell, random), through=[nearby(cell, random)], blend=0.01, **limits)
    times, poses, speeds = cell.traced(result)
    assert_follows(poses, goal)
    assert 0.07 < speeds.max() <= 0.08
    assert 0.15 < np.linalg.norm(np.diff(poses[:, :3, 3], 2, axis=0), axis=1).max() / times[1] ** 2 <= 0.2


@pytest.mark.parametrize("name", CELLS)
def test_a_free_motion_and_its_limits(name):
    cell, random = cell_named(name), np.random.default_rng(2)
    choices = [shifted(cell.here, (5, 0, 0)), nearby(cell, random)]
    result = cell.plan(Pose(), any_of=choices, tool_speed=0.1, tool_acceleration=0.3, max_tilt=0.4)[1]
    times, poses, speeds = cell.traced(result)
    assert_at(poses[-1], choices[result.chosen])
    assert 0.08 < speeds.max() <= 0.1 and (poses[:, :3, 2] @ poses[-1, :3, 2]).min() >= np.cos(0.4)
    assert np.linalg.norm(np.diff(poses[:, :3, 3], 2, axis=0), axis=1).max() / times[1] ** 2 <= 0.3


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("axes", ["xyz", "z"])
def test_a_straight_line_that_keeps_its_orientation(name, axes):
    cell = cell_named(name)
    there = nearby(cell, np.random.default_rng(3), 0.08, 0)
    poses = cell.traced(cell.plan(there, straight_line=True, keep_orientation=True, align_axes=axes)[1])[1]
    way = (np.array(there.position) - cell.here.position) / 0.08
    assert np.linalg.norm(np.cross(poses[:, :3, 3] - cell.here.position, way), axis=1).max() < 5e-4
    assert np.linalg.norm(poses[-1, :3, 3] - there.position) < 5e-4
    assert (poses[:, :3, 2] @ there.matrix[:3, 2]).min() > np.cos(5e-3)
    assert axes == "z" or angles(poses, there.matrix).max() < 5e-3


@pytest.mark.parametrize("name", CELLS)
def test_an_approach_and_a_departure(name):
    """The axes called world are the workpiece's."""
    cell = cell_named(name)
    there = nearby(cell, np.random.default_rng(4), 0.08)
    result = cell.plan(
        there, depart=Straight((0, 0, 1), 0.03, "world"), approach=Straight((0, 0, 1), 0.03, speed=0.05)
    )[1]
    _, poses, speeds = cell.traced(result)
    assert_at(poses[-1], there)
    for ordered, outward in ((poses, (0, 0, 1)), (poses[::-1], -there.matrix[:3, 2])):
        offsets = ordered[:, :3, 3] - ordered[0, :3, 3]
        count = (offsets @ outward > 0.029).argmax()
        assert count and np.linalg.norm(np.cross(offsets[:count], outward), axis=1).max() < 5e-4
        assert angles(ordered[:count], ordered[0]).max() < 5e-3
    assert speeds[::-1][: count - 1].max() <= 0.05


def test_the_positioner_brings_a_goal_under_the_torch():
    cell = cell_named("positioner")
    there = Pose.from_matrix(cell.seen([cell.q + np.array([0.1, 0, 0, 0, 0, 0, 0.3, 2.0])])[0])
    result = cell.plan(there, [DOWNWARDS])[1]
    times, poses, _ = cell.traced(result)
    assert_at(poses[-1], there)
    assert cell.poses(curve(result.trajectory)(times), "tool")[:, 2, 2].max() < -np.cos(0.03)


@pytest.mark.parametrize("name", ["positioner", "second arm"])
def test_a_sequence_goes_to_a_seam_follows_it_and_leaves(name):
    cell, random = cell_named(name), np.random.default_rng(5)
    above, first, corner, last = (nearby(cell, random) for _ in range(4))
    goals = [PoseGoal("tool", pose, workpiece=cell.workpiece) for pose in (above, first, last, above)]
    goals[2] = replace(goals[2], through=[corner], tool_speed=0.1)
    result = cell.planner.plan(Request(cell.start, sequence=goals, scene=cell.scene))
    assert result.success, result.message
    for goal, segment in zip(goals, result.segments, strict=True):
        assert_at(cell.seen(segment.trajectory.positions[-1:])[0], goal.pose)
        assert len(segment.through_times) == len(goal.through)
    seam = result.segments[2]
    assert_follows(cell.traced(seam)[1], goals[2])
    assert_at(cell.seen(curve(seam.trajectory)(seam.through_times))[0], corner)


@pytest.mark.parametrize("seed", range(6))
def test_inverse_kinematics_between_two_links_of_a_random_tree(seed):
    random = np.random.default_rng(seed)
    planner = unchecked(text := tree_with_mimic(random))
    oracle, (lower, upper) = Oracle(planner, text), planner.kinematics.limits[:2]
    start, end = random.uniform(lower.clip(-2), upper.clip(max=2), (2, len(lower)))
    frame, base = random.permutation(["twin", "link2"]).tolist()

    def seen(q):
        return np.linalg.inv(oracle.frames(q)[base]) @ oracle.frames(q)[frame]

    goal = PoseGoal(frame, Pose.from_matrix(seen(end)), workpiece=base)
    result = planner.inverse_kinematics(Request(start, goal, parameters={"deadline": 120}))
    assert result.success, result.message
    assert_at(seen(list(result.state.values())), goal.pose)
    for each in (ToolPose(frame, 7, base), Segment(frame, first=np.zeros(3), last=np.ones(3), relative_to=base)):
        compiled = reader_of(each, planner.kinematics)(start[None])
        assert all(map(np.allclose, compiled, each.evaluate(planner.kinematics, start[None])))


@pytest.mark.parametrize(
    ("name", "keys", "status", "words"),
    [
        ("positioner", {"relative_to": "plate"}, Status.INVALID_REQUEST, "both relative_to and a workpiece"),
        ("positioner", {"workpiece": "l6"}, Status.INVALID_REQUEST, "no planned joint moves 'tool' against"),
        ("positioner", {"workpiece": "plat"}, Status.INVALID_REQUEST, "unknown frame 'plat'"),
        ("idle positioner", {"cartesian": True}, Status.NO_SOLUTION, "in 'plate'"),
        ("positioner", {}, Status.GOAL_UNREACHABLE, "came no nearer"),
        ("idle positioner", {}, Status.GOAL_UNREACHABLE, "from 24 starts"),
    ],
)
def test_a_refusal_names_its_cause(name, keys, status, words):
    cell = cell_named(name)
    result = cell.plan(shifted(cell.here, (0, 0, 3)), **keys)[1]
    assert result.status == status and words in result.message, result.message


def test_a_sequence_refuses_an_unknown_workpiece_before_it_plans():
    cell = cell_named("positioner")
    steps = [PoseGoal("tool", Pose((5, 0, 0))), PoseGoal("tool", workpiece="plat")]
    result = cell.planner.plan(komo.Request(cell.start, sequence=steps))
    assert result.step == 1 and "unknown frame 'plat'" in result.message
