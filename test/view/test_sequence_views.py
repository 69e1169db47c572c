from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.view.drawing import DisplayedResult
from komo_ros.view.plot import plot

from support import needs


@pytest.fixture(scope="module")
def outcome(planner):
    request = komo.load_problems(komo.PICK_FILE).request(0)
    return DisplayedResult(planner, request, planner.plan(request))


def poses(outcome, time):
    return {solid.name: solid.pose for solid in outcome.moving(time)}


def test_the_part_waits_travels_with_the_hand_and_stays(outcome):
    _, close, carry, release, _ = outcome.segments
    assert "can" not in [solid.name for solid in outcome.obstacles()]
    assert len({tuple(poses(outcome, time)) for time in np.linspace(0, outcome.duration, 20)}) == 1
    assert poses(outcome, close.begins / 2)["can"][:3, 3] == pytest.approx((0.4, -0.52, 0.27))
    assert poses(outcome, outcome.duration + 1)["can"][:3, 3] == pytest.approx((0.7, 0.22, 0.48), abs=1e-5)
    first, *later = (poses(outcome, time) for time in np.linspace(carry.begins, release.begins, 5))
    for now in later:
        for link in ("hand", "left_finger"):
            assert np.linalg.solve(now[link], now["can"]) == pytest.approx(np.linalg.solve(first[link], first["can"]))


def test_each_motion_of_the_arm_has_a_path_a_target_and_a_robot(outcome):
    groups = [line.group for line in outcome.lines()]
    assert (groups.count("tool_path"), groups.count("target")) == (3, 9)
    names = [solid.name for solid in outcome.robots()]
    assert names.count("hand") == 3 and names.count("can") > 5


@pytest.mark.parametrize(
    "step", [komo.PoseGoal("tool", komo.Pose((0.76, 0.25, 0.4)), align_axes=0), komo.Detach("can")]
)
def test_a_failed_sequence_is_drawn_as_far_as_can_be(outcome, step):
    request = replace(outcome.request, sequence=[komo.NamedGoal("ready"), step])
    failed = DisplayedResult(outcome.planner, request, outcome.planner.plan(request))
    assert failed.result.step == 1 and "can" in [solid.name for solid in failed.obstacles()] and failed.moving(0)
    assert bool(failed.lines()) == bool(failed.robots()) == isinstance(step, komo.PoseGoal)


def test_the_plot_has_the_arm_and_the_gripper(outcome, tmp_path):
    needs("matplotlib")
    plot(outcome, "pick", tmp_path / "a.svg")
    drawn = (tmp_path / "a.svg").read_text()
    assert [drawn.count(f"<!-- {name} -->") for name in ("joint7", "gripper", "approach", "nearest pair")] == [1] * 4
