"""The one search and the one projection, under built-in maps, regions and maps that run in Python."""

import threading

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.planning.base.context import RequestClock, make_context
from komo_ros.planning.search import paths
from komo_ros.planning.search.local_planner import StateConstraint, project
from komo_ros.tasks.regions import JointRegion, OrientationRegion, PositionRegion, Volume

from support import LEFT, dense, urdf

START, GOAL = [-0.9, 0.0, 0.0], [0.9, 0.0, 0.0]


class OwnPosition(komo.maps.Position):
    """Kernels do not read a subclass."""

    def __init__(self, frame, on_call=lambda: None):
        super().__init__(frame)
        self.on_call = on_call

    def evaluate(self, engine, q):
        self.on_call()
        return super().evaluate(engine, q)


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(urdf.gantry()), None, {"deadline": 120})


def slalom(gantry, tasks, **parameters):
    """Plan past four low walls. The short way is over them, and at z = 0 each has one narrow gap."""
    walls = [
        komo.Obstacle(f"wall{i}{side}", komo.Box((0.05, 2, 0.2)), komo.Pose((x, 0.6 * (-1) ** i + 1.062 * side, 0)))
        for i, x in enumerate((-0.6, -0.2, 0.2, 0.6))
        for side in (-1, 1)
    ]
    scene = komo.Scene(walls)
    return gantry.plan(komo.Request(START, komo.JointGoal(GOAL), scene=scene, tasks=tasks, parameters=parameters))


def level(task_map):
    return komo.Task(task_map, mode="equality", precision=[0, 0, 1], tolerance=0.02)


@pytest.fixture
def rounds(monkeypatch):
    """The thread of each round of a search, and whether its maps ran in Python."""
    seen, grow = [], paths.grow

    def noted(worker, options, projector, *more):
        seen.append((threading.get_ident(), projector and projector.in_python))
        grow(worker, options, projector, *more)

    monkeypatch.setattr(paths, "grow", noted)
    return seen


def test_without_a_constraint_the_ball_goes_over_the_walls(gantry):
    assert np.abs(dense(slalom(gantry, []).trajectory)[:, 2]).max() > 0.1


@pytest.mark.parametrize("kind", ["joint", "box", "cylinder", "union"])
def test_regions_take_the_compiled_search(gantry, rounds, kind):
    halves = [Volume(komo.Box((3, 1.2, 0.04)), komo.Pose((0, y, 0)).matrix) for y in (-0.5, 0.5)]
    solids = {"box": [Volume(komo.Box((3, 3, 0.04)), np.eye(4))], "union": halves}
    solids["cylinder"] = [Volume(komo.Cylinder(0.04, 1.2), np.eye(4))]
    region = JointRegion(gantry.joint_names[2], 0, 0.02, 0.02)
    region = PositionRegion("body", (0, 0, 0), solids[kind], None) if kind in solids else region
    upright = OrientationRegion("body", np.eye(3), (0.1, 0.1, 0.1), None, None)
    result = slalom(gantry, [region.task((0, 1)), upright.task((0, 1))])
    assert result.success, result.message
    assert np.abs(dense(result.trajectory)[:, 2]).max() <= 0.02
    assert {in_python for _, in_python in rounds} == {False}


def test_a_hard_constrained_search_takes_a_second_thread_and_finds_the_same_motion(gantry, rounds):
    alone, both = (slalom(gantry, [level(komo.maps.Position("body"))], threads=threads) for threads in (1, 2))
    assert alone.success and np.array_equal(alone.trajectory.positions, both.trajectory.positions)
    assert len({thread for thread, _ in rounds}) > 1


def test_a_user_s_map_takes_the_same_search_and_is_called_from_one_thread(gantry, rounds):
    callers = set()
    result = slalom(gantry, [level(OwnPosition("body", lambda: callers.add(threading.get_ident())))], threads=2)
    assert result.success, result.message
    assert np.abs(dense(result.trajectory)[:, 2]).max() <= 0.02
    assert len(rounds) > 1 and set(rounds) == {(threading.get_ident(), True)} and callers == {threading.get_ident()}


def test_what_a_user_s_map_raises_within_the_search_ends_the_plan(gantry, rounds):
    def fail_once_searching():
        if rounds:
            raise ZeroDivisionError("in the map")

    result = slalom(gantry, [level(OwnPosition("body", fail_once_searching))])
    assert (result.status, result.message) == (komo.Status.INTERNAL_ERROR, "ZeroDivisionError: in the map")


@pytest.fixture
def context(planner):
    return make_context(planner.world(), LEFT.copy(), komo.Request(LEFT), planner.parameters, RequestClock())


def near_left(count):
    return LEFT + np.random.default_rng(0).normal(0, 0.2, (count, 7))


def test_a_map_in_python_is_projected_as_a_compiled_one_is_with_one_call_for_all_states(context):
    calls, target = [], context.world.transform("tool", LEFT)[:3, 3]
    built_in, own = (
        project(context, [StateConstraint(komo.Task(each, mode="equality"), np.ones(3), target)], near_left(20), 12)
        for each in (komo.maps.Position("tool"), OwnPosition("tool", lambda: calls.append(1)))
    )
    assert own.misses.max() < 0.1 and own.states == pytest.approx(built_in.states, abs=1e-9) and len(calls) <= 13


def test_a_cost_is_lowered_as_far_as_a_one_sided_constraint_allows(context):
    point, tool = context.world.transform("tool", LEFT)[:3, 3], komo.maps.Position("tool")
    ceiling = StateConstraint(komo.Task(tool, mode="inequality"), np.array([0.0, 0.0, 1.0]), point)
    pull = StateConstraint(komo.Task(tool), np.full(3, 2.0), point + np.array([0.05, 0.0, 0.1]))
    states, misses, costs = project(context, [pull, ceiling], near_left(5), 40)
    assert np.abs(context.world.frame("tool", states).position - point - [0.05, 0, 0]).max() < 5e-3
    assert misses.max() < 0.1 and costs == pytest.approx(np.full(5, 0.04), rel=0.05)


def test_a_state_at_which_a_map_is_undefined_stays_and_misses(context):
    class Undefined(komo.maps.Position):
        def evaluate(self, engine, q):
            values, jacobian = super().evaluate(engine, q)
            return np.where(np.arange(len(q))[:, None] == 1, np.nan, values), jacobian

    task, starts = komo.Task(Undefined("tool"), mode="equality"), near_left(3)
    constraint = StateConstraint(task, np.ones(3), context.world.transform("tool", LEFT)[:3, 3])
    states, misses, _ = project(context, [constraint], starts, 12)
    assert (misses[:, 0] < 1).tolist() == [True, False, True] and np.array_equal(states[1], starts[1])
