"""The kernel term is a Gaussian-process prior. With one observation, the optimum is the posterior mean."""

import numpy as np

import komo_ros as komo
from komo_ros import Task, maps, special_cases

arm = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
times, seen, noise = np.arange(1, 51) / 50, np.array([1.0, 0.4, 0, 1.5, 0, 1.2, 0]), 0.01
covariance = np.exp(-np.abs(times[:, None] - times) / 0.2)  # Ornstein-Uhlenbeck, whose inverse is tridiagonal
observation = Task(maps.JointState(), window=(0.5, 0.5), target=seen, precision=1 / noise)
path = special_cases.gaussian_process(arm, np.zeros(7), [observation], covariance).path

gap = np.abs(path - covariance[:, 24:25] / (1 + noise**2) * seen).max()
print(f"the path is within {gap:.1e} rad of the posterior mean")
assert gap < 1e-4
