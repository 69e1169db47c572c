"""The jobs of a work cell, over ROS."""

import numpy as np
import pytest
from geometry_msgs.msg import Vector3
from komo_interfaces.action import RunSequence
from komo_interfaces.msg import Attachment, Step, Straight

import komo_ros as komo
from komo_ros import Status
from komo_ros.files.demo import PICK_FILE
from komo_ros.ros.base import to_messages

from support import LEFT, dense, pose_at
from support.rig import at, ball, curve, expect, obstacle, state
from support.ros_harness import until, wait

DOWN = (0, 1, 0, 0)


@pytest.fixture(scope="module")
def states(_rig):
    return _rig.add_hardware()[1]


@pytest.fixture
def pick(rig, states):
    """The demo's goal, with the robot at its start and its obstacles in the node's scene."""
    request = komo.load_problems(PICK_FILE).request(0)
    expect(rig.move(group="gripper", named_goal="open", execute=True))
    expect(rig.move(named_goal="aside", execute=True))
    rig.update(add=[obstacle(each) for each in request.scene.obstacles])
    kinds = [type(step) for step in request.sequence]
    goal = RunSequence.Goal(sequence=[to_messages.step(step, "") for step in request.sequence], execute=True)
    return goal, request.sequence[kinds.index(komo.Attach)], kinds.index(komo.Attach) + 1


def tool_path(planner, answer):
    return planner.kinematics.frame("tool", dense(curve(answer.trajectory))).position


def test_a_goal_set_with_an_approach(rig, planner):
    poses, down = (
        [at((3, 0, 0), "", DOWN), at((0.5, 0.2, 0.2), "", DOWN)],
        Straight(direction=Vector3(z=1.0), distance=0.1),
    )
    answer = expect(rig.move(start=state(LEFT), frame="tool", any_of=poses, approach=down))
    path = tool_path(planner, answer)
    last = path[np.linalg.norm(path - path[-1], axis=1) < 0.099]
    assert answer.chosen == 1 and np.abs(last[:, :2] - (0.5, 0.2)).max() < 1e-3
    assert expect(rig.call("solve_ik", start=state(LEFT), frame="tool", any_of=poses)).chosen == 1
    expect(
        rig.move(start=state(LEFT), named_goal="ready", approach=down),
        Status.INVALID_REQUEST,
        "approach needs a goal with a frame",
    )


def test_a_tool_path_at_an_even_speed(rig, planner):
    here = pose_at(planner, LEFT)
    corner, end = (at(np.add(here.position, way), "", here.orientation) for way in ((0.1, 0, 0), (0.1, 0.1, 0)))
    answer = expect(
        rig.move(
            start=state(LEFT), frame="tool", target=end, cartesian=True, through=[corner], blend=0.01, tool_speed=0.1
        )
    )
    speeds = (
        np.linalg.norm(np.diff(tool_path(planner, answer), axis=0), axis=1) * 2000 / curve(answer.trajectory).duration
    )
    assert speeds.max() < 0.1005 and np.median(speeds) > 0.095 and answer.chosen == -1


def test_a_sequence_moves_the_part_in_the_nodes_scene(rig, states, pick):
    (goal, attach, carry), heard = pick, []
    before = {each.name: each.pose for each in rig.update().obstacles}
    answer = expect(wait(rig.client.send(goal, heard.append)[1]).result, words="done")
    listing, wanted = rig.update(), goal.sequence[carry].target.pose.position
    placed = next(each.pose.pose.position for each in listing.obstacles if each.name == attach.object)
    assert (placed.x, placed.y, placed.z) == pytest.approx(
        (wanted.x, wanted.y, wanted.z), abs=2e-3
    ) and not listing.attached
    assert [each.name for each in listing.obstacles if each.pose != before[each.name]] == [attach.object]
    assert (
        ["gripper"] in [segment.joint_names for segment in answer.segments]
        and answer.step == -1
        and answer.chosen[0] >= 0
    )
    assert (carry, f"move '{attach.object}'") in [(each.feedback.step, each.feedback.doing) for each in heard]


def test_a_cancel_leaves_the_part_in_the_hand(rig, states, pick):
    (goal, attach, carry), heard = pick, []
    goal.velocity_scaling = 0.5
    handle, result = rig.client.send(goal, heard.append)
    until(lambda: result.done() or (heard and heard[-1].feedback.step == carry and heard[-1].feedback.progress > 0.2))
    rig.client.cancel(handle)
    assert expect(wait(result).result, Status.CANCELLED, f"step {carry}").step == carry
    assert [(each.name, each.link) for each in rig.update().attached] == [(attach.object, attach.link)]
    expect(rig.call("check_state"))


def test_a_sequence_that_cannot_be_done_whole_moves_nothing(rig, states, pick):
    (goal, _, carry), here = pick, list(states[-1].position)
    goal.obstacles = [ball("ball", (2, 0, 0))]
    goal.sequence[carry].target.pose.position.x = 3.0
    answer = expect(wait(rig.client.send(goal)[1]).result, Status.GOAL_UNREACHABLE, f"step {carry}")
    assert answer.step == carry and not answer.segments and list(states[-1].position) == here
    elsewhere = RunSequence.Goal(sequence=[goal.sequence[carry - 1]], start=state(LEFT), execute=True)
    expect(wait(rig.client.send(elsewhere)[1]).result, Status.EXECUTION_FAILED, "not at the start")
    assert not rig.update().attached
    goal.sequence[1] = Step()
    expect(wait(rig.client.send(goal)[1]).result, Status.INVALID_REQUEST, "step 1: it needs exactly one")


def test_a_part_that_came_with_an_executed_sequence_stays_in_the_nodes_scene(rig, states):
    def run(name, *steps, execute=True):
        own = [ball(name, (0, 0, 0.1), 0.02, "tool"), ball("fence", (2, 0, 0))]
        return wait(rig.client.send(RunSequence.Goal(sequence=steps, obstacles=own, execute=execute))[1]).result

    held, move = Attachment(name="part", link="hand"), Step(named_goal="aside")
    expect(rig.move(named_goal="aside", execute=True))
    expect(run("part", Step(attach=held), move, execute=False))
    assert not rig.update().obstacles
    expect(run("part", Step(attach=held), move))
    assert rig.update().attached == [held] and len(rig.update().obstacles) == 1
    conveyor = ball("conveyor", (0, 0, 0.12), 0.02, "tool")
    expect(rig.call("check_state", obstacles=[conveyor]), Status.START_IN_COLLISION, "'part'")
    expect(run("part", Step(attach=held), move), Status.INVALID_REQUEST, "is taken")
    rig.update(clear=True)
    expect(run("part", Step(attach=held), move, Step(detach="part")))
    assert [each.name for each in rig.update().obstacles] == ["part"] and not rig.update().attached
    held.name = "point_cloud"
    expect(run("point_cloud", Step(attach=held), move), Status.INVALID_REQUEST, "cannot be attached")
