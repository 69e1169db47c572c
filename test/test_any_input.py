"""Seeded random robots, requests and slips: a valid trajectory or a clear status, and nothing else."""

import copy
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import komo_ros as komo
from komo_ros import Status, Task, maps

from support import problem_file, urdf
from support.oracle import Oracle

JUNK = (
    None,
    True,
    -1,
    0,
    1e300,
    float("nan"),
    10**30,
    "",
    "text",
    [],
    [[]],
    [1, "a"],
    [0.5] * 3,
    {},
    {"a": 1},
    [{}],
    [None],
)


def random_request(planner, random):
    limits, n = planner.kinematics.limits, len(planner.joint_names)
    start, end = random.uniform(np.maximum(limits.lower, -7), np.minimum(limits.upper, 7), (2, n))
    frame = random.choice([link.name for link in planner.robot.links])
    pose = komo.Pose.from_matrix(planner.kinematics.transform(frame, end))
    obstacles = []
    for index, (a, b, c) in enumerate(10 ** random.uniform(-3, -0.7, (random.integers(8), 3))):
        shape = [komo.Box((a, b, c)), komo.Sphere(a), komo.Cylinder(a, b), komo.Capsule(a, b)][random.integers(4)]
        obstacles.append(
            komo.Obstacle(
                f"o{index}", shape, komo.Pose(random.normal(0, 0.35, 3), Rotation.random(random_state=random).as_quat())
            )
        )
    goal, tasks = [
        (komo.JointGoal(end), []),
        (komo.PoseGoal(frame, pose, align_axes=int(random.integers(8)), straight_line=bool(random.random() < 0.2)), []),
        (
            None,
            [
                Task(maps.Position(frame), mode="equality", window=(1, 1), target=pose.position),
                Task(maps.Torque(), precision=1e-3),
            ],
        ),
    ][random.integers(3)]
    choices = {
        "method": ["aula", "anytime", "barrier", "penalty"],
        "steps": [4, 9, 150],
        "duration": [0.5, 20],
        "preset": ["paper"],
        "ramp_time": [0],
    }
    parameters = {
        name: values[random.integers(len(values))] for name, values in choices.items() if random.random() < 0.2
    }
    velocity = random.uniform(-0.4, 0.4, n) if random.random() < 0.3 else None
    return komo.Request(
        start,
        goal,
        tasks=tasks,
        scene=komo.Scene(obstacles),
        start_velocity=velocity,
        parameters={"deadline": 0.3, **parameters},
    )


def test_random_robots_and_requests():
    outcomes = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        planner = komo.Planner(komo.load_robot(text := urdf.random_robot(random)))
        for request in [random_request(planner, random) for _ in range(4)]:
            result = planner.plan(request)
            outcomes.append(result.status)
            assert result.status not in (Status.INTERNAL_ERROR, Status.INVALID_REQUEST), (seed, result.message)
            assert result.message and result.success == (result.trajectory is not None)
            if result.success:
                Oracle(planner, text).assert_safe(result, request.scene, 60)
    assert outcomes.count(Status.SUCCESS) > 40 and len(set(outcomes)) > 2


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield (key,)
        yield from ((key, *rest) for rest in places(item) if not isinstance(item, list) or rest[0] == 0)


def test_junk_in_any_place_of_a_problem_is_refused_or_harmless(planner, tmp_path):
    pose = {"position": [2, 0, 0], "orientation": [0, 0, 0, 1]}
    whole = {
        "start": [0.1] * 7,
        "start_velocity": {"joint1": 0},
        "goal": {
            "frame": "tool",
            **pose,
            "position": [0, 0, 0],
            "relative_to": "tool",
            "align_axes": 0,
            "straight_line": False,
        },
        "obstacles": [
            {
                "name": "box",
                "shape": "box",
                "dimensions": [0.1, 0.1, 0.1],
                **pose,
                "link": "base",
                "touch_links": ["hand"],
            }
        ],
        "markers": [{"name": "spot", "parent": "box", **pose}],
        "allowed": [["box", "wrist"]],
        "tasks": [
            {
                "name": "t",
                "map": "axis",
                "frames": ["tool"],
                "arguments": {"axis": [0, 0, 1], "minus": "spot"},
                "mode": "cost",
            }
            | {"order": 1, "window": [0, 1], "precision": 0.01, "target": [0, 0, 0], "tolerance": 0.1}
        ],
        "parameters": {"deadline": 0.2, "steps": 8},
    }
    problems = [whole]
    for *parents, key in places(whole):
        for junk in JUNK:
            problems.append(holder := copy.deepcopy(whole))
            for parent in parents:
                holder = holder[parent]
            holder[key] = junk
    loaded, outcomes = komo.load_problems(problem_file(tmp_path, *problems)), []
    for index, problem in enumerate(problems):
        try:
            result = planner.plan(loaded.request(index))
        except komo.InvalidInput as error:
            result = komo.Result(status=error.status, message=str(error))
        outcomes.append(result.status)
        assert result.status != Status.INTERNAL_ERROR, (result.message, json.dumps(problem))
    assert outcomes[0] != Status.INVALID_REQUEST and outcomes.count(Status.INVALID_REQUEST) > 0.7 * len(outcomes)


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_robot_file_loads_or_is_refused_by_name(seed):
    random = np.random.default_rng(seed)
    words, refused = urdf.random_robot(random).split('"'), 0
    for at in range(1, len(words), 2):
        for junk in ("", "nan", "inf 0 0", "-1", "1e999", "0 0 0", "link1", "1,5")[at % 3 :: 3]:
            try:
                komo.Kinematics(komo.load_robot('"'.join([*words[:at], junk, *words[at + 1 :]])))
            except komo.InvalidInput as error:
                refused += 1
                assert "link" in str(error) or "joint" in str(error)
    assert refused > 20
