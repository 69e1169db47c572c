"""Compiling the kernels of execution, so that no stop waits for a compiler."""

import numpy as np

from komo_ros.execution.progress import Place, next_place
from komo_ros.execution.readings import Reading
from komo_ros.kinematics.kinematics import Limits
from komo_ros.safety.braking import brake
from komo_ros.safety.curve import curve_of, state_at
from komo_ros.safety.trajectory import Trajectory


def warm_up() -> None:
    """Follow and brake one small motion."""
    rest = np.zeros((2, 1))
    curve = curve_of(Trajectory(("joint",), np.array([0.0, 4.0]), np.array([[0.0], [1.0]]), rest, rest))
    start = Place(0.0, 0.0, 0.0, 0.0, np.zeros(1))
    next_place(curve, start, Reading(1.0, state_at(curve, 1.0)[0]), np.zeros(1, bool), 1e-4, 1.0)
    brake(("joint",), curve, Limits(*np.ones((6, 1))), 1.0, 2.0)
