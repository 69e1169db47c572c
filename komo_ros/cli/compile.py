"""`komo compile`: compile the Numba kernels ahead of time, so that the first start need not."""

import argparse

import numpy as np

from komo_ros.collision.self_filter import cell_centers, near_known
from komo_ros.execution.executor import warm_up
from komo_ros.files.demo import DEMO_FILE
from komo_ros.files.problems import load_problems
from komo_ros.jit.cache import cache_folder
from komo_ros.planning.planner import Planner


def run(flags: argparse.Namespace) -> int:
    """Compile the kernels of planning and of the node."""
    planner = Planner(load_problems(DEMO_FILE).robot)
    warm_up()
    near_known(planner.world(), np.zeros(len(planner.joint_names)), cell_centers(np.zeros((1, 3)), 1.0), 0.0)
    print(f"the kernels are in {cache_folder()}")
    return 0
