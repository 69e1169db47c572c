"""`komo compile`."""

import argparse

import numpy as np

from komo_ros.collision.many_states import are_free
from komo_ros.collision.self_filter import cell_centers, near_known
from komo_ros.execution.executor import warm_up
from komo_ros.files.demo import DEMO_FILE
from komo_ros.files.problems import load_problems
from komo_ros.jit.decorators import cache_folder
from komo_ros.occupancy.mapping import compile_kernels
from komo_ros.planning.planner import Planner
from komo_ros.servo.servo import Servo
from komo_ros.supervisor import reservations


def run_compile(flags: argparse.Namespace) -> int:
    """Compile the kernels of planning, of batch inverse kinematics, of the servo and of the node."""
    planner = Planner(load_problems(DEMO_FILE).robot)
    warm_up()
    reservations.warm_up(planner)
    Servo(planner, np.zeros(len(planner.joint_names)))
    near_known(planner.world(), np.zeros(len(planner.joint_names)), cell_centers(np.zeros((1, 3)), 1.0), 0.0)
    compile_kernels()
    are_free(planner.world(), np.zeros((1, len(planner.joint_names))), lambda: None)
    print(f"the kernels are in {cache_folder()}")
    return 0
