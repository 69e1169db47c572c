import importlib
import json
import os
from pathlib import Path

import numpy as np
import pytest

from komo_ros import Box, Obstacle, Pose, Scene
from komo_ros.files.demo import DEMO_ROBOT

ROOT = Path(__file__).parents[2]

# The demo arm with its tool pointing down, on either side of the base.
LEFT = np.array([-1.0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0])
RIGHT = np.array([1.0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0])
WALL = Obstacle("wall", Box((0.3, 0.04, 0.45)), Pose((0.55, 0, 0.225)))  # between the two
WALLED = Scene([WALL])


def needs(module):
    """Import what ./run installs. Only elsewhere, as under `colcon test`, may it be missing."""
    return importlib.import_module(module) if "KOMO_RUN_ROS" in os.environ else pytest.importorskip(module)


def dense(trajectory, order=0, count=2001):
    return trajectory.sample(np.linspace(0, trajectory.duration, count), order)


def pose_at(planner, q, frame="tool"):
    return Pose.from_matrix(planner.kinematics.transform(frame, q))


def problem_file(folder, *problems, **more):
    """Write problems for the demo arm."""
    (folder / "problems.json").write_text(json.dumps({"robot": DEMO_ROBOT, "problems": problems, **more}))
    return folder / "problems.json"
