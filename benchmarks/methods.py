"""Compare the optimizers by their evaluations, with SciPy's trust-constr as the baseline."""

import argparse
import functools
import runpy
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import optimize, sparse

import komo_ros as komo
from komo_ros import Task, maps
from komo_ros.optim import Mode, SolverOptions, solve
from komo_ros.optim.problem import METHODS

PATIENCE = 120  # seconds for trust-constr, whose inner iterations can take very long
particle = runpy.run_path(str(Path(__file__).parents[1] / "examples/particle_around_walls.py"))["particle_around_walls"]


def trust_constr(problem, initial):
    """Return (evaluations, cost, violation). It gets the same sparse Jacobians and Gauss-Newton Hessian."""

    @functools.lru_cache(maxsize=4)
    def evaluated(key):
        evaluation = problem.evaluate(np.frombuffer(key))
        return evaluation, sparse.csr_matrix(evaluation.jacobian.to_dense())

    def rows(x, mode):
        evaluation, jacobian = evaluated(x.tobytes())
        return evaluation.values[evaluation.modes == mode], jacobian[evaluation.modes == mode]

    def constraint(mode, lowest):
        flat = sparse.csr_matrix((len(initial),) * 2)
        return optimize.NonlinearConstraint(
            lambda x: rows(x, mode)[0], lowest, 0, lambda x: rows(x, mode)[1], lambda *_: flat
        )

    kinds = [
        (mode, lowest)
        for mode, lowest in ((Mode.INEQUALITY, -np.inf), (Mode.EQUALITY, 0))
        if len(rows(initial, mode)[0])
    ]
    deadline = time.monotonic() + PATIENCE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            lambda x: np.square(rows(x, Mode.COST)[0]).sum(),
            initial,
            method="trust-constr",
            jac=lambda x: 2 * rows(x, Mode.COST)[1].T @ rows(x, Mode.COST)[0],
            hess=lambda x: 2 * rows(x, Mode.COST)[1].T @ rows(x, Mode.COST)[1],
            constraints=[constraint(*kind) for kind in kinds],
            options={"maxiter": 1000},
            callback=lambda *_: time.monotonic() > deadline,
        )
    return evaluated.cache_info().misses, result.fun, result.constr_violation


def row(name, problem, initial, options):
    runs = [solve(problem, initial, replace(options, method=method)) for method in METHODS]
    runs = [*((run.evaluations, run.cost, run.violation) for run in runs), trust_constr(problem, initial)]
    best = min(cost for _, cost, violation in runs if violation <= 1e-5)
    notes = [
        " (infeasible)" if violation > 1e-5 else f" (cost x{cost / best:.4g})" * int(cost > 1.001 * best)
        for _, cost, violation in runs
    ]
    print(
        f"| {name} | {best:.7g} | "
        + " | ".join(f"{run[0]}{note}" for run, note in zip(runs, notes, strict=True))
        + " |",
        flush=True,
    )


def robot_problems(planner, scene):
    start, end = [-1.0, 0.5, 0, 1.5, 0, np.pi - 2.0, 0], (1, 1)
    common = [
        Task(maps.JointState(), order=2, precision=0.1),
        Task(maps.JointLimits(), mode="inequality"),
        Task(maps.JointState(), mode="equality", order=1, window=end),
        Task(maps.Position("tool"), mode="equality", window=end, target=[0.3, 0.45, 0.3]),
    ]
    extras = {
        "reach": [],
        "reach, upright": [Task(maps.Axis("tool"), mode="equality", precision=[1, 1, 0])],
        "reach, speed limits": [Task(maps.JointLimits(), mode="inequality", order=1)],
        "reach, past a ball": [Task(maps.Distance("hand", "ball"), mode="inequality", precision=-1, target=0.1)],
    }
    for name, extra in extras.items():
        yield name, komo.MotionProblem(planner.world(scene), common + extra, start, 30, 0.8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=Path, nargs="?", help="also plan this problem file with each method")
    flags, demo = parser.parse_args(), komo.load_problems(komo.DEMO_FILE)
    print("| problem | best cost | " + " | ".join(METHODS) + " | trust-constr |\n" + "| --- " * 7 + "|")
    for steps, order in ((steps, order) for steps in (20, 100, 1000) for order in (1, 2, 3)):
        row(f"particle, T = {steps}, k = {order}", particle(steps, order), np.zeros(3 * steps + 3), SolverOptions())
    ball = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), komo.Pose((0.5, 0, 0.25)))])
    for name, motion in robot_problems(komo.Planner(demo.robot, demo.group), ball):
        row(name, motion.k_order, motion.variables(), SolverOptions(max_step=0.5, damping=1e-2))
    if flags.problems:
        problems = komo.load_problems(flags.problems)
        print("\n| method | solved | mean iterations | median time over aula's |\n| --- | --- | --- | --- |")
        medians = {}
        for method in METHODS:
            planner = komo.Planner(problems.robot, problems.group, {"method": method})
            results = [planner.plan(problems.request(index)) for index in range(len(problems.ids))]
            medians[method], steps = (
                np.median([r.planning_time for r in results]),
                np.mean([len(r.trace) for r in results]),
            )
            ratio = medians[method] / medians["aula"]
            print(
                f"| {method} | {sum(r.success for r in results)} | {steps:.1f} | {ratio:.2f} |",
                flush=True,
            )
