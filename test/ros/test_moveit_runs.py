"""Pilz's sequences and the Task Constructor's solutions, run by the supervisor. No test here needs their messages."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

import komo_ros as komo
from komo_ros.ros.base import to_messages
from komo_ros.ros.moveit.records import Code, ExecuteRequest, PlanQuery, SceneChange, State, answer
from komo_ros.ros.moveit.sequences import MotionItem, serve_sequence
from komo_ros.ros.moveit.task_solution import SubTrajectory, execute_solution
from komo_ros.supervisor.request import ActiveRequest

from support.arms import Cell, Queue, place
from support.moveit import Bench, joints, thing

HOME, OUT, BACK = (place("left", name) for name in ("home", "out", "back"))


class Context(Bench):
    """What a `MoveGroupContext` offers, on a simulated cell."""

    def __init__(self, cell):
        super().__init__(cell.planners.default, "<robot/>")
        self.cell, self.robot_context, self.displayed = cell, self.context, []
        self.context.groups = cell.planners.named
        self.context.measured = self.context.last = lambda: cell.state
        self.parts = SimpleNamespace(
            **{name: getattr(cell, name) for name in ("planners", "arbiter")},
            ranking=SimpleNamespace(ranked=lambda: cell.controllers),
            **{name: Queue(cell) for name in ("plans", "queries")},
            settings={"arrival_tolerance": 0.01},
            failures=SimpleNamespace(note=lambda *_: None),
        )

    def in_turn(self, active, joints):
        return contextlib.nullcontext()

    def snapshot(self):
        return self.cell.scene, self.extras

    def request_scene(self, planner, start, diff=None):
        self.scene = self.cell.scene
        return self.here(start, diff, planner.group)

    def display(self, here, trajectories):
        self.displayed += trajectories

    def change(self, change):
        self.scene = self.cell.scene
        self.apply(*change.changes)
        self.cell.change(lambda _: self.scene)

    def block(self, state):
        """Put a ball where the left hand is at a state, as soon as the arm has begun to move."""
        position = self.planner.kinematics.transform("left_tool", list(state.values()))[:3, 3]
        blocked = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.03), komo.Pose(position))])
        self.cell.on_cycle = lambda: self.cell.is_at(HOME) or setattr(self.cell, "scene", blocked)


@pytest.fixture
def context():
    with Cell() as cell:
        yield Context(cell)


def item(goal, radius=0.0, **fields):
    return MotionItem(PlanQuery("left_arm", [joints(goal.values(), names=goal)], planner_id="PTP", **fields), radius)


def served(context, *items, executes=True):
    return answer(asyncio.run(serve_sequence(context, items, SceneChange(), ActiveRequest(), executes=executes))[1])


def test_a_sequence_is_planned_from_its_start_state_and_executed_from_the_robot(context):
    items = item(OUT, 0.05, start=State(to_messages.joint_state(place("left", "home", 0.2)))), item(BACK)
    assert served(context).code == served(context, *items, executes=False).code == Code.SUCCESS
    assert context.cell.is_at(HOME)
    assert served(context, *items).code == Code.SUCCESS and context.cell.is_at(BACK)
    assert [each.positions[0, 0] for each in context.displayed] == [0.2, 0.0]


def test_an_obstacle_ends_a_sequence_with_the_code_for_that(context):
    context.block(BACK)
    assert served(context, item(OUT), item(BACK)).code == Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE


def part(first, last, name):
    points = [JointTrajectoryPoint(positions=list(each.values())) for each in (first, last)]
    motion = ExecuteRequest(JointTrajectory(joint_names=list(first), points=points))
    return SubTrajectory(motion, SceneChange([thing(name, (3, 0, 0))]))


def solved(context, *parts):
    """Return the code, and for each part that is done its feedback, and the scene and the state by then."""
    active, told = ActiveRequest(), []

    def tell():
        for fields in (each for each in active.take_motions() if "sub_id" in each):
            objects = [each.name for each in context.cell.scene.obstacles]
            told.append((fields["sub_id"], fields["sub_no"], objects, round(context.cell.state["left_joint1"], 1)))

    active.on_milestone = tell
    return answer(asyncio.run(execute_solution(context, parts, SceneChange(), active))).code, told


def test_each_part_runs_and_then_changes_the_scene_and_is_told_of(context):
    code, told = solved(context, part(HOME, OUT, "a"), part(OUT, BACK, "b"))
    assert (code, told) == (Code.SUCCESS, [(0, 2, ["a"], 0.9), (1, 2, ["a", "b"], 2.0)])


def test_nothing_moves_if_a_later_part_is_invalid(context):
    with pytest.raises(komo.InvalidInput, match="part 1"):
        solved(context, part(HOME, OUT, "a"), part(HOME, BACK, "b"))
    assert context.cell.is_at(HOME) and not context.cell.scene.obstacles


def test_a_part_that_has_become_blocked_neither_starts_nor_changes_the_scene(context):
    context.block(BACK)
    code, told = solved(context, part(HOME, OUT, "a"), part(OUT, BACK, "b"))
    assert code == Code.MOTION_PLAN_INVALIDATED_BY_ENVIRONMENT_CHANGE and len(told) == 1 and context.cell.is_at(OUT)
