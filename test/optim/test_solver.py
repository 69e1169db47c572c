import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros import InvalidInput, Task, maps
from komo_ros.motion.problem import jacobian_error
from komo_ros.optim import Evaluation, KOrderProblem, Mode, SolverOptions, Terms, solve
from komo_ros.optim.merit import MeritFunction, evaluate_at, forces_of, score
from komo_ros.optim.solver import _anytime_multipliers

from support import LEFT, ROOT

particle = runpy.run_path(str(ROOT / "examples/particle_around_walls.py"))["particle_around_walls"]
every_method = pytest.mark.parametrize("method", ["aula", "anytime", "barrier", "penalty"])
OPTIMA = {
    20: (35.93333333, 10.45894459, 2.467757975),
    100: (7.258461538, 9.587015396e-2, 1.174618901e-3),
    1000: (0.7277768924, 9.857304700e-5, 1.311687822e-8),
}


def problem(evaluate):
    return SimpleNamespace(evaluate=lambda x: Evaluation.from_dense(**evaluate(x)))


def rosenbrock(x):
    return {"cost": ([10 * (x[1] - x[0] ** 2), 1 - x[0]], [[-20 * x[0], 10], [-1, 0]])}


@every_method
@pytest.mark.parametrize("steps", OPTIMA)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_particle_reaches_the_exact_optimum(method, steps, order):
    solution = solve(particle(steps, order), np.zeros((steps + 1, 3)), SolverOptions(method=method))
    assert solution.cost == pytest.approx(OPTIMA[steps][order - 1], rel=1e-3, abs=0)
    assert solution.violation <= 1e-5
    assert solution.evaluation.jacobian.values.shape[1] == 3 * (order + 1)


def test_damping_and_step_size_get_through_rosenbrocks_valley():
    solution = solve(problem(rosenbrock), [-1.2, 1.0], SolverOptions(max_step=0.3))
    assert solution.converged and solution.x == pytest.approx([1, 1], abs=1e-5)
    assert max(step.step for step in solution.trace) <= 0.3 + 1e-12
    assert (np.diff([step.cost for step in solution.trace]) < 0).all()


@every_method
def test_multipliers_and_kkt_residuals_from_an_infeasible_start(method):
    # The point of the unit ball nearest to (2, 0, 1), on the plane z = 0.
    ball = problem(
        lambda x: {
            "cost": (x - [2, 0, 1], np.eye(3)),
            "inequality": ([x @ x - 1, x[1] - 9], [2 * x, [0, 1, 0]]),
            "equality": (x[2], [0, 0, 1]),
        }
    )
    solution = solve(ball, [3.0, 2.0, -1.0], SolverOptions(method=method))
    assert solution.converged
    assert solution.x == pytest.approx([1, 0, 0], abs=1e-3)
    assert solution.multipliers == pytest.approx([0, 0, 0, 1, 0, 2], abs=1e-2)
    assert max(solution.kkt) < 1e-2
    assert solve(ball, [3.0, 2.0, -1.0], SolverOptions(method=method, max_evaluations=1)).kkt.stationarity > 1


def test_the_barrier_stays_strictly_inside():
    seen = []
    wall = problem(lambda x: {"cost": (x - 2, [1]), "inequality": (x - 1, [1])})
    solve(wall, [0.0], SolverOptions(method="barrier"), lambda _, x: seen.append(x[0]))
    assert 1 - 1e-4 < max(seen) < 1


def test_the_barrier_does_not_jam_against_a_curved_wall(planner):
    ball = komo.Scene([komo.Obstacle("ball", komo.Sphere(0.05), komo.Pose((0.5, 0, 0.25)))])
    tasks = [
        Task(maps.JointState(), order=2, precision=0.1),
        Task(maps.JointLimits(), mode="inequality"),
        Task(maps.JointState(), mode="equality", order=1, window=(1, 1)),
        Task(maps.Position("tool"), mode="equality", window=(1, 1), target=[0.3, 0.45, 0.3]),
        Task(maps.Distance("hand", "ball"), mode="inequality", precision=-1, target=0.1),
    ]
    reach = komo.MotionProblem(planner.world(ball), tasks, LEFT, 30, 0.8)
    costs = []
    for method in ("aula", "barrier"):
        solution = reach.solve(options=SolverOptions(method=method, max_step=0.5, damping=1e-2)).solver
        assert solution.converged and solution.violation <= 1e-6
        costs.append(solution.cost)
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)


@every_method
def test_dependent_active_rows(method):
    twice = problem(
        lambda x: {
            "cost": (x - 2, np.eye(2)),
            "inequality": ([x[0] - 1] * 3, [[1, 0]] * 3),
            "equality": ([x[1]] * 2, [[0, 1]] * 2),
        }
    )
    solution = solve(twice, [5.0, 5.0], SolverOptions(method=method))
    assert solution.x == pytest.approx([1, 0], abs=1e-4)
    assert solution.multipliers[2:5].sum() == pytest.approx(2, abs=1e-2)


def test_the_anytime_update_equals_the_dense_formula():
    random = np.random.default_rng(0)
    x, A = random.normal(size=5), random.normal(size=(3, 5))
    point = evaluate_at(problem(lambda x: {"cost": (x, np.eye(5)), "equality": (A @ x - 1, A)}), x)
    standard = 2 * 10 * (A @ x - 1)
    expected = standard - np.linalg.solve(A @ A.T + 1e-6 * np.eye(3), A @ (2 * x + A.T @ standard))
    current = score(point, MeritFunction(10.0, np.zeros(0, int), np.zeros(0)))
    forces = forces_of(point.linear.rows, current.squares)[0]
    assert _anytime_multipliers(point, current, forces)[5:] == pytest.approx(expected, abs=1e-5)


@every_method
def test_an_infeasible_problem_ends_unconverged(method):
    solution = solve(
        problem(lambda x: {"inequality": ([x[0] + 1, 1 - x[0]], [[1], [-1]])}), [0.3], SolverOptions(method=method)
    )
    assert not solution.converged and solution.violation >= 1 - 1e-6


def test_a_callback_stops_the_run():
    solution = solve(problem(rosenbrock), [-1.2, 1.0], callback=lambda iteration, _: True)
    assert len(solution.trace) == 1 and not solution.converged


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_prefix_and_postfix_on_a_polynomial_are_continued(order):
    exact = (np.arange(-order, 12 + order)[:, None] / 12) ** (2 * order - 1)  # the highest degree that is stationary
    smooth = KOrderProblem(
        12, 1, order, lambda path: [path.differences(order)], prefix=exact[:order], postfix=exact[-order:]
    )
    assert jacobian_error(smooth, np.linspace(0, 1, 12)) < 1e-6
    options = SolverOptions(damping=0.0)
    assert solve(smooth, np.zeros((12, 1)), options).x == pytest.approx(exact[order:-order], abs=1e-6)


@pytest.mark.parametrize("support", [1, 19])
def test_the_kernel_is_as_wide_as_its_support_and_equals_dense(support):
    lags = np.abs(np.arange(20)[:, None] - np.arange(20))
    kernel, targets = np.where(lags <= support, 0.4**lags, 0), np.random.default_rng(0).normal(size=(20, 2))

    def terms(path):
        return [
            Terms(
                Mode.COST,
                np.repeat(np.arange(20), 2),
                (path.states - targets).ravel(),
                np.tile(np.eye(2), (20, 1))[:, None],
            )
        ]

    solution = solve(KOrderProblem(20, 2, 0, terms, kernel=kernel), np.zeros((20, 2)))
    expected = np.linalg.solve(np.eye(20) + kernel, targets)
    assert solution.x == pytest.approx(expected, abs=1e-6)
    assert solution.cost == pytest.approx(
        np.square(expected - targets).sum() + np.trace(expected.T @ kernel @ expected)
    )
    assert solution.evaluation.quadratic.shape[1] == 2 * support + 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: SolverOptions(method="barier"), "did you mean 'barrier'"),
        (lambda: solve(problem(rosenbrock), [np.nan, 0]), "finite"),
        (lambda: solve(problem(lambda x: {"cost": ([np.nan], [1])}), [0.0]), "not finite"),
        (lambda: solve(problem(lambda x: {"cost": ([0], [1, 1])}), [0.0]), "does not fit"),
        (lambda: solve(particle(20, 1), np.zeros(5)), "63 variables"),
        (lambda: KOrderProblem(5, 2, 1, list, prefix=np.zeros((2, 2))), "prefix"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InvalidInput, match=words):
        call()
