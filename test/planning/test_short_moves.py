"""Moves of millimetres, whose duration the jerk limits set, and in which standing still nearly meets the tasks."""

import numpy as np
import pytest

from komo_ros import JointGoal, Request, Task, maps

from support import LEFT


@pytest.mark.parametrize("distance", [0.002, 0.003, 0.008])
@pytest.mark.parametrize("when", [0.5, 1.0])
def test_a_task_that_asks_for_a_short_move_is_met_from_the_first_seed(planner, distance, when):
    random = np.random.default_rng(0)
    for _ in range(4):
        start, way = LEFT + random.uniform(-0.3, 0.3, 7), random.normal(size=3)
        target = planner.kinematics.transform("tool", start)[:3, 3] + distance * way / np.linalg.norm(way)
        task = Task(maps.Position("tool"), mode="equality", window=(when, when), target=target)
        request, heard = Request(start, JointGoal(start) if when < 1 else None, tasks=[task]), []
        result = planner.plan(request, progress=heard.append)
        assert result.success, result.message
        assert [each.phase for each in heard].count("seed") == 1
        trajectory = result.trajectory
        reached = planner.kinematics.transform("tool", trajectory.sample([when * trajectory.duration])[0])[:3, 3]
        assert np.abs(reached - target).max() <= planner.parameters.constraint_tolerance
        assert trajectory.duration < 0.4
