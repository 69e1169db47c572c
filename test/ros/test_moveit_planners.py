"""Parameters that MoveIt's clients set for a planner id. No test here needs moveit_msgs."""

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.ros.moveit.records import PLANNERS, Constraints

from support import LEFT, RIGHT
from support.moveit import Bench, joints, point


@pytest.fixture
def bench(planner):
    return Bench(planner)


def give(bench, planner_id, group="", replace=False, **texts):
    bench.context.planner_params.set(planner_id, group, list(texts), list(texts.values()), replace=replace)


def shown(bench, planner_id, group=""):
    return bench.context.planner_params.get(planner_id, group, bench.planner.parameters)


def test_every_parameter_of_the_default_planner_reaches_its_plans(bench):
    texts = {"collision_margin": "0.02", "good_enough": "3", "iterate": "1", "method": "penalty"}
    texts |= {"ramp_time": "1e-1", "seed": "7", "steps": "40", "threads": "1"}
    give(bench, "KOMO", **texts)
    assert texts.keys() == shown(bench, "KOMO").keys() and shown(bench, "KOMO")["good_enough"] == "3.0"
    for planner_id in ("KOMO", "", "RRTConnect"):
        result = bench.plan(joints(RIGHT), planner_id=planner_id)
        assert result.success and shown(bench, planner_id) == {
            key: str(result.parameters.values()[key]) for key in texts
        }
        assert {result.parameters.source(key) for key in texts} == {"request"}


@pytest.mark.parametrize("planner_id", PLANNERS)
def test_a_ramp_time_slows_the_planner_that_it_was_set_for_and_no_other(bench, planner_id):
    on_the_way = Constraints(positions=[point(bench.tool(LEFT + 0.05 * np.eye(7)[0])[:3, 3])], name="interim")
    path = on_the_way if planner_id == "CIRC" else Constraints()

    def duration():
        return bench.plan(joints(LEFT + 0.1 * np.eye(7)[0]), planner_id=planner_id, path=path).trajectory.duration

    before = duration()
    for other in PLANNERS.keys() - {planner_id}:
        give(bench, other, ramp_time="3")
    give(bench, planner_id, "gripper", ramp_time="3")
    assert duration() == before
    give(bench, planner_id, "arm", ramp_time="3")
    assert duration() > 1.3 * before


def test_a_group_s_values_override_the_others_until_they_are_replaced(bench):
    give(bench, "KOMO", seed="1", steps="10")
    give(bench, "KOMO", "arm", seed="2")
    give(bench, "KOMO", "arm", iterate="3")
    assert [shown(bench, "KOMO", "arm")[key] for key in ("seed", "steps", "iterate")] == ["2", "10", "3"]
    assert shown(bench, "KOMO")["seed"] == "1"
    give(bench, "KOMO", "arm", replace=True, steps="20")
    assert [shown(bench, "KOMO", "arm")[key] for key in ("seed", "steps", "iterate")] == ["1", "20", "0"]


@pytest.mark.parametrize(
    ("planner_id", "group", "keys", "texts", "words"),
    [
        ("RRTConnect", "", ["range"], ["0.1"], "unknown parameter 'range'"),
        ("KOMO", "", ["required_clearance"], ["0.1"], "as a parameter of the node"),
        ("PTP", "", ["seed"], ["1"], "cannot be set for the planner PTP"),
        ("CIRC", "", ["seed"], ["1"], "cannot be set for the planner CIRC"),
        ("KOMO", "", ["seed"], ["1.5"], "seed must be"),
        ("KOMO", "", ["good_enough"], ["nan"], "good_enough must be"),
        ("KOMO", "", ["steps"], ["2"], "at least 4"),
        ("KOMO", "", ["seed"], [], "2 key.s. and 1 value"),
        ("KOMO", "leg", [], [], "unknown group 'leg'"),
    ],
)
def test_values_are_refused_by_name_and_all_together(bench, planner_id, group, keys, texts, words):
    before = shown(bench, planner_id)
    with pytest.raises(komo.InvalidInput, match=words):
        bench.context.planner_params.set(planner_id, group, ["ramp_time", *keys], ["1", *texts], replace=False)
    assert shown(bench, planner_id) == before
