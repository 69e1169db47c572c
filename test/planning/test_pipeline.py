"""The one loop that validates and ranks what the strategies propose."""

from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import JointGoal, PoseGoal, Request, Status
from komo_ros.planning.goals.problem import Problem
from komo_ros.planning.pipeline import pipeline
from komo_ros.planning.pipeline.regions import RegionRequest
from komo_ros.validation.validator import Invalid

from support import LEFT, RIGHT, WALLED, pose_at

NEAR = LEFT + 0.2 * np.eye(7)[0]
STRATEGIES = {
    "standing still": lambda planner: Request(LEFT, JointGoal(LEFT)),
    "a Cartesian path": lambda planner: Request(LEFT, PoseGoal("tool", pose_at(planner, NEAR), cartesian=True)),
    "the optimizer": lambda planner: Request(LEFT, JointGoal(NEAR)),
    "point to point": lambda planner: RegionRequest(LEFT, JointGoal(NEAR), is_point_to_point=True),
    "a sequence": lambda planner: Request(LEFT, sequence=[JointGoal(NEAR)]),
}


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_strategy_succeeds_but_through_the_one_call_of_the_validator(planner, strategy, monkeypatch):
    request = STRATEGIES[strategy](planner)
    assert planner.plan(request).success
    monkeypatch.setattr(Problem, "validate", lambda *_: Invalid("goal", "refused", None, None))
    result = planner.plan(replace(request, parameters={"deadline": 0.3}))
    assert (result.status, result.trajectory, result.segments) == (Status.NO_SOLUTION, None, ())


def selected(planner, monkeypatch, proposals):
    """Plan round the wall, with `proposals` in place of the optimizer's."""
    monkeypatch.setattr(pipeline, "_optimized", lambda *_: proposals)
    return planner.plan(Request(LEFT, JointGoal(RIGHT), scene=WALLED))


def test_invalid_proposals_are_passed_over_and_none_is_drawn_after_a_valid_one(planner, monkeypatch):
    through, around = (
        planner.plan(Request(LEFT, JointGoal(RIGHT), scene=s)).trajectory for s in (komo.Scene(), WALLED)
    )
    proposals = iter([through, None, around, "never drawn"])
    assert selected(planner, monkeypatch, proposals).trajectory is around and list(proposals) == ["never drawn"]
    assert "wall" in selected(planner, monkeypatch, [through]).contact
    reasons = [komo.Result(status=status, message="") for status in (Status.GOAL_UNREACHABLE, Status.NO_SOLUTION)]
    assert selected(planner, monkeypatch, [through, *reasons]).status == Status.GOAL_UNREACHABLE


@pytest.mark.parametrize("order", [(3.0, 2.0), (2.0, 3.0)])
def test_of_motions_that_are_not_good_enough_the_shortest_is_kept(planner, monkeypatch, order):
    motions, optimized = [], pipeline._optimized  # noqa: SLF001
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "_optimized", lambda *given: (motions.append(m) or m for m in optimized(*given)))
        for duration in order:
            planner.plan(Request(LEFT, JointGoal(RIGHT), parameters={"duration": 5 * duration}))
    assert selected(planner, monkeypatch, motions).trajectory.duration == pytest.approx(10.0)
