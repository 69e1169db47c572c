import gc
import json
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import Attach, Detach, Move, Status
from komo_ros.files.results import result_line
from komo_ros.planning.base.context import PlanningContext
from komo_ros.planning.sequences import resolve
from komo_ros.planning.sequences.resolve import changed_scene

from support import LEFT, WALL
from support.replay import assert_sequence_is_safe

DOWN, FINGERS = (0, 1, 0, 0), ("left_finger", "right_finger")
ROD = komo.Obstacle("rod", komo.Cylinder(0.12, 0.015), komo.Pose((0.45, -0.3, 0.1)))
SCENE = komo.Scene([WALL, ROD])
REACH = komo.PoseGoal("tool", komo.Pose((0, 0, 0.045), DOWN), relative_to="rod")
CARRY = komo.PoseGoal("rod", komo.Pose((0.45, 0.3, 0.1)), align_axes=4)
TAKE, DROP, HOME = Attach("rod", "hand", FINGERS), Detach("rod"), komo.NamedGoal("ready")
CLOSE, OPEN = Move(komo.NamedGoal("closed"), "gripper"), Move(komo.NamedGoal("open"), "gripper")


def sequence(*steps, scene=SCENE, **more):
    return komo.Request(LEFT, sequence=steps, scene=scene, **more)


@pytest.mark.parametrize("grasp", [(CLOSE, TAKE, CARRY, DROP, OPEN), (TAKE, CLOSE, CARRY, OPEN, DROP)])
def test_fingers_may_close_on_a_part_before_or_after_it_is_attached(planner, grasp):
    request = sequence(REACH, *grasp, HOME)
    result = planner.plan(request)
    scene = assert_sequence_is_safe(planner, request, result)
    assert [part.trajectory.joint_names == ("gripper",) for part in result.segments] == [0, 1, 0, 1, 0]
    assert result.trajectory is None and result.step is None and not result.warnings
    assert result.clearance == min(part.clearance for part in result.segments)
    assert scene.obstacles[1].pose.position == pytest.approx(CARRY.pose.position, abs=1e-6)
    record = json.loads(result_line("pick", result))
    assert [part["positions"] for part in record["segments"]] == [
        part.trajectory.positions.tolist() for part in result.segments
    ]


def test_attaching_and_detaching_leave_the_object_where_it_is(planner):
    state = dict(zip(planner.joint_names, LEFT, strict=True)) | {"gripper": 0.01}
    scene = SCENE
    for step in (TAKE, Attach("rod", "left_finger"), DROP):
        scene = changed_scene(planner.kinematics, scene, state, step)
        assert scene.obstacles[1].link == getattr(step, "link", None)
        assert planner.world(scene, {"gripper": 0.01}).transform("rod", LEFT) == pytest.approx(ROD.pose.matrix)
    assert not scene.allowed and not scene.obstacles[1].touch_links


@pytest.mark.parametrize(
    ("steps", "status", "step", "words"),
    [
        ((REACH, Attach("rdo", "hand")), Status.INVALID_REQUEST, 1, "did you mean 'rod'"),
        ((REACH, Attach("rod", "hnad")), Status.INVALID_REQUEST, 1, "did you mean 'hand'"),
        ((REACH, Attach("rod", "hand", ["thumb"])), Status.INVALID_REQUEST, 1, "'thumb'"),
        ((REACH, DROP), Status.INVALID_REQUEST, 1, "nothing holds it"),
        ((REACH, Move(HOME, "griper")), Status.INVALID_REQUEST, 1, "did you mean 'gripper'"),
        ((REACH, TAKE, komo.NamedGoal("redy")), Status.INVALID_REQUEST, 2, "did you mean 'ready'"),
        ((REACH, TAKE, replace(CARRY, frame="rdo")), Status.INVALID_REQUEST, 2, "did you mean 'rod'"),
        ((REACH, TAKE, replace(CARRY, pose=komo.Pose((3, 0, 0)))), Status.GOAL_UNREACHABLE, 2, "no nearer"),
        ((REACH, TAKE, replace(CARRY, pose=WALL.pose)), Status.GOAL_IN_COLLISION, 2, "'wall'"),
        ((REACH, CLOSE, HOME), Status.GOAL_IN_COLLISION, 1, "'rod'"),  # nothing says that the rod is gripped
    ],
)
def test_a_failure_names_the_step_and_has_no_motion(planner, steps, status, step, words):
    result = planner.plan(sequence(*steps))
    assert (result.status, result.step, result.segments) == (status, step, ())
    assert result.message.startswith(f"step {step} (") and words in result.message


def test_cancel_and_deadline_hold(planner):
    request, cancel = sequence(REACH, TAKE, CARRY, DROP, HOME), threading.Event()
    result = planner.plan(request, cancel=cancel, progress=lambda now: now.phase == "validate" and cancel.set())
    assert (result.status, result.segments) == (Status.CANCELLED, ())
    result = planner.plan(replace(request, parameters={"deadline": 0.001}))
    assert (result.status, result.segments) == (Status.NO_SOLUTION, ())


def test_only_a_first_goal_continues_a_moving_start(planner):
    speed = np.full(7, 0.2)
    first, second = planner.plan(sequence(HOME, REACH, start_velocity=speed)).segments
    assert (first.trajectory.velocities[0] == speed).all() and not second.trajectory.velocities[0].any()
    assert "starts in motion" in planner.plan(sequence(CLOSE, HOME, start_velocity=speed)).message
    assert planner.plan(sequence(CLOSE, HOME, start_velocity=0 * speed)).success


def test_a_long_sequence_in_a_large_scene_keeps_few_worlds_and_plans_as_well(planner, monkeypatch):
    def plan():
        alive, most, make = weakref.WeakSet(), [], PlanningContext.__init__

        def noted(context, *facts, **more):
            make(context, *facts, **more)
            gc.collect(1)
            alive.add(context.world)
            most.append(len(alive))

        with monkeypatch.context() as patch:
            patch.setattr(PlanningContext, "__init__", noted)
            result = planner.plan(sequence(*[REACH, TAKE, CARRY, DROP, HOME] * 6))
        assert result.success, result.message
        return max(most), sum(segment.trajectory.duration for segment in result.segments)

    roomy = plan()
    monkeypatch.setattr(resolve, "SEQUENCES", resolve.SEQUENCES._replace(kept_pairs=0))  # as if the scene were large
    tight = plan()
    assert tight[0] <= 12 < 40 < roomy[0] and tight[1] == pytest.approx(roomy[1], rel=0.03)
