"""A k-order problem with no robot: a particle in R^3 passes four walls as smoothly as it can."""

import argparse
import json

import numpy as np

from komo_ros.optim import KOrderProblem, Mode, Path, SolverOptions, Terms, solve


def particle_around_walls(last: int, order: int) -> KOrderProblem:
    """Coordinate i must be at least i at steps T/4 and 3T/4, and at most -i at T/2 and T."""
    steps = np.repeat([last // 4, last // 2, 3 * last // 4, last], 3)
    signs = np.repeat([-1.0, 1.0, -1.0, 1.0], 3)
    axes = np.tile(np.arange(3), 4)

    def terms(path: Path) -> list[Terms]:
        depth = axes + 1 + signs * path.states[path.order + steps, axes]
        jacobian = signs[:, None, None] * np.eye(3)[axes, None]
        return [path.differences(order), Terms(Mode.INEQUALITY, steps, depth, jacobian)]

    return KOrderProblem(last + 1, 3, order, terms)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100, help="T, the index of the last state")
    parser.add_argument("--order", type=int, default=2)
    parser.add_argument("--method", choices=["aula", "anytime", "barrier", "penalty"], default=SolverOptions().method)
    flags = parser.parse_args()
    problem = particle_around_walls(flags.steps, flags.order)
    solution = solve(problem, np.zeros((flags.steps + 1, 3)), SolverOptions(method=flags.method))
    print(json.dumps({"cost": solution.cost, "violation": solution.violation, "evaluations": solution.evaluations}))
