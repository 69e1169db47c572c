"""Kernels read a built-in map as the map itself does."""

import numpy as np
import pytest

from komo_ros import Task, maps
from komo_ros.motion import compiled_maps
from komo_ros.motion.compiled_maps import form_of, reader_of
from komo_ros.motion.resampling import with_edges
from komo_ros.motion.spline_problem import SplineProblem, SplineTerms
from komo_ros.tasks.frame_maps import Segment, ToolPose
from komo_ros.tasks.task import nearest_signs
from komo_ros.tasks.task_map import values_of
from komo_ros.trajectory.spline import Spline, Start

from support.linearized import Evaluated
from support.trees import tree_with_mimic, unchecked


def formed(frame, base):
    kinds = (maps.Position, maps.Orientation, maps.FramePose, maps.Axis)
    return [
        *(kind(frame, **against) for kind in kinds for against in ({}, {"relative_to": base})),
        maps.AxisProduct(frame, other_axis=(1, 2, 3)),
        maps.AxisProduct(frame, base, axis=(1, 0, 0)),
        maps.Line(frame, point=(0.1, 0, 0), direction=(1, 2, 3)),
        Segment(frame, first=np.array([0.1, 0, 0]), last=np.array([-0.1, 0.2, 0.1])),
        *(ToolPose(frame, axes) for axes in (0, 4, 7)),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_a_form_has_its_map_s_values_and_jacobian(seed):
    random = np.random.default_rng(seed)
    kinematics = unchecked(tree_with_mimic(random)).kinematics
    states = random.uniform(-2, 2, (30, len(kinematics.joint_names)))
    for task_map in formed("twin", "link2"):
        assert form_of(task_map) is not None
        values, jacobian = reader_of(task_map, kinematics)(states)
        wanted, rates = values_of(task_map, kinematics, states)
        signs = nearest_signs(task_map, values, wanted) * np.ones_like(values)
        assert signs * values == pytest.approx(wanted, abs=1e-9), task_map
        assert signs[:, :, None] * jacobian == pytest.approx(rates, abs=1e-9), task_map


class Lifted(maps.Position):
    def evaluate(self, engine, q):
        values, jacobian = super().evaluate(engine, q)
        return values + 1, jacobian


def test_a_user_s_subclass_and_a_difference_are_read_through_their_own_code(planner):
    states = np.random.default_rng(0).uniform(-1, 1, (3, 7))
    for task_map in (Lifted("tool"), maps.Position("tool", minus="elbow")):
        assert np.array_equal(
            reader_of(task_map, planner.kinematics)(states)[0], task_map.evaluate(planner.kinematics, states)[0]
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_task_on_a_form_has_the_rows_that_its_map_gives(seed, monkeypatch):
    random = np.random.default_rng(seed)
    kinematics = unchecked(tree_with_mimic(random)).kinematics
    controls, tasks = random.uniform(-2, 2, (7, len(kinematics.joint_names))), []
    guess = Spline(Start(controls[0], controls[1], controls[2]), controls[1:], 0.1)
    for task_map in formed("twin", "link2"):
        size = values_of(task_map, kinematics, controls)[0].shape[1]
        precision = random.normal(size=(6, size)) * (random.random((6, size)) < 0.8)
        for target in (random.normal(size=size), random.normal(size=(6, size))):
            task = Task(task_map, mode="equality", window=(0.4, 1), precision=precision, target=target)
            tasks += with_edges(task, kinematics, guess)

    def rows():
        problem = SplineProblem([SplineTerms(kinematics, tasks, guess)], free_end=True)
        found = Evaluated(problem).evaluate(problem.initial)
        assert (np.diff(found.keys) > 0).all()
        table = np.column_stack([found.modes, found.values, found.jacobian.to_dense()])
        return table[(table @ np.cos(np.arange(table.shape[1]))).argsort()]  # tasks that share a call mix their rows

    compiled = rows()
    monkeypatch.setattr(compiled_maps, "FORMS", {})
    assert compiled == pytest.approx(rows(), abs=1e-9)
