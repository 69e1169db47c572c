"""The problems that the planner poses, with its own compiled terms, have the Jacobians of their values."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.motion.problem import jacobian_error
from komo_ros.motion.spline_problem import SplineProblem
from komo_ros.planning.trajopt import plain_move, solve, terms

from support import LEFT, RIGHT, pose_at
from support.linearized import Evaluated

BALL = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.1), komo.Pose((0.55, 0, 0.3)))])
JOBS = {
    "plain": lambda pose: {"goal": komo.JointGoal(RIGHT), "scene": BALL},
    "moving": lambda pose: {"goal": komo.JointGoal(RIGHT), "start_velocity": np.full(7, 0.2)},
    "upright": lambda pose: {"goal": komo.PoseGoal("tool", pose, align_axes=4, keep_orientation=True)},
    "approach": lambda pose: {"goal": komo.PoseGoal("tool", pose, approach=komo.Straight((0, 0, 1), 0.08))},
}


@pytest.mark.parametrize("name", JOBS)
def test_jacobians_equal_finite_differences(planner, monkeypatch, name):
    posed = []
    # A distance is usually left rougher than a difference can bear.
    monkeypatch.setattr(terms, "TRAJOPT", terms.TRAJOPT._replace(distance_precision=1e-10, rel_err=0.0))
    monkeypatch.setattr(solve, "is_compiled", lambda *_: False)
    monkeypatch.setattr(solve, "SplineProblem", lambda *a, **k: posed.append(SplineProblem(*a, **k)) or posed[-1])
    assert planner.plan(komo.Request(LEFT, **JOBS[name](pose_at(planner, RIGHT)))).success
    x = posed[0].initial + np.random.default_rng(0).normal(0, 0.01, len(posed[0].initial))
    assert jacobian_error(Evaluated(posed[0]), x) < 1e-5


@pytest.mark.parametrize("goal", [RIGHT, LEFT + 0.002], ids=["around", "millimetres"])
@pytest.mark.parametrize("steps", [0, 4])
def test_a_run_in_one_compiled_call_equals_the_same_run_from_python(planner, monkeypatch, goal, steps):
    request = komo.Request(LEFT, komo.JointGoal(goal), scene=BALL, parameters={"steps": steps, "deadline": 60})
    with monkeypatch.context() as patch:
        patch.setattr(solve, "SplineProblem", None)
        patch.setattr(plain_move, "TRAJOPT", plain_move.TRAJOPT._replace(foreseen=0.0))
        compiled = planner.plan(request)
    monkeypatch.setattr(solve, "is_compiled", lambda *_: False)
    stepped = planner.plan(request)
    assert compiled.success and compiled.trace
    assert np.array(compiled.trace) == pytest.approx(np.array(stepped.trace), rel=1e-3, abs=1e-6)
    assert compiled.trajectory.positions == pytest.approx(stepped.trajectory.positions, abs=1e-4)
    assert compiled.report.cost == pytest.approx(stepped.report.cost, rel=1e-3)
