"""The one loop that validates and ranks what the strategies propose."""

import pytest

import komo_ros as komo
from komo_ros import JointGoal, Request, Status
from komo_ros.planning.pipeline import pipeline

from support import LEFT, RIGHT, WALLED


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
