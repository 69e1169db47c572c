"""A problem of the planner's own, in the form that the check of Jacobians reads."""

from komo_ros.optim import Evaluation
from komo_ros.optim.problem import expanded


class Evaluated:
    def __init__(self, problem):
        self._problem = problem

    def evaluate(self, x):
        linear = self._problem.at(x).linear
        return Evaluation(linear.rows["value"], expanded(linear), linear.rows["mode"], linear.rows["key"])
