"""No single piece of work outlasts a cancel. Work is counted in convex queries, and never timed."""

import signal
import tracemalloc

import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.collision import world as world_module
from komo_ros.collision.contacts import are_within
from komo_ros.collision.distance import DistanceRequest, near_pairs
from komo_ros.collision.model import make_data
from komo_ros.jit.interrupt import Interruptible
from komo_ros.tasks import collision_maps
from komo_ros.tasks.task_map import Motion, rows_of
from komo_ros.trajectory.spline import KNOT
from komo_ros.validation.validator import prove_free

from support import LEFT, RIGHT, urdf

SOON = 30_000  # queries; some milliseconds


class Cancelled(Exception):
    pass


@pytest.fixture
def work(monkeypatch):
    """A function that counts the queries of all collision data made since."""
    made = []
    for module in (world_module, collision_maps):
        monkeypatch.setattr(module, "make_data", lambda model: made.append(make_data(model)) or made[-1])
    return lambda: sum(data.work[0] for data in made)


def cancel_once_begun(work):
    def check():
        if work():
            raise Cancelled

    return check


@pytest.fixture(scope="module")
def drum():
    """A drum that turns 0.05 mm inside a finely meshed housing."""
    body = urdf.link("drum", urdf.collision('<cylinder radius="0.2" length="0.3"/>'))
    planner = komo.Planner(komo.load_robot(urdf.robot(urdf.link("base"), body, urdf.joint("turn", "base", "drum"))))
    ring = trimesh.creation.annulus(0.20005, 0.3, 0.1, sections=4096)
    return planner, komo.Scene([komo.Obstacle("housing", komo.Mesh(ring.vertices, ring.faces))])


def test_the_proof_of_one_tight_piece_is_interrupted(drum, work):
    world = drum[0].world(drum[1])
    turn = komo.Trajectory(["turn"], [0, 10], [[-3], [3]], [[0], [0]], [[0], [0]])
    with pytest.raises(Cancelled):
        prove_free(world, turn, cancel_once_begun(work))
    assert work() < SOON


def test_a_single_distance_is_interrupted_and_the_next_one_is_right(drum):
    data = make_data(drum[0].world(drum[1]).pair_model("drum", "housing"))
    data.poses[:] = np.eye(4, 3)
    assert not are_within(data, 0, 4.9e-5) and (whole := data.work[0]) > 50
    data.work[0] = before = 10**9  # a look at the clock is overdue
    with pytest.raises(Cancelled), Interruptible(cancel_once_begun(lambda: 1)):
        are_within(data, 0, 4.9e-5)
    assert data.work[0] - before < whole / 10 and not are_within(data, 0, 4.9e-5)


def test_ctrl_c_during_a_kernel_is_not_lost(drum, work):
    world = drum[0].world(drum[1])
    turn = komo.Trajectory(["turn"], [0, 10], [[-3], [3]], [[0], [0]], [[0], [0]])
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            prove_free(world, turn, lambda: work() or signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@pytest.fixture(scope="module")
def crowd():
    places = np.random.default_rng(0).uniform((-0.9, -0.9, 0), (-0.3, 0.9, 1.2), (500, 3))
    return komo.Scene([komo.Obstacle(f"box{k}", komo.Box((0.01,) * 3), komo.Pose(at)) for k, at in enumerate(places)])


@pytest.mark.parametrize("substeps", [0, 8])
def test_a_wide_collisions_map_is_interrupted(planner, crowd, substeps, work):
    world, keep_off = planner.world(crowd), komo.maps.Collisions(margin=2, substeps=substeps)
    motion = Motion(world, np.linspace(LEFT, RIGHT, 44), 4, 0.1, 0.1, KNOT)
    with pytest.raises(Cancelled), Interruptible(cancel_once_begun(work)):
        rows_of(keep_off, motion, np.arange(40), 0)
    assert work() < SOON


def test_too_many_near_pairs_are_refused_before_they_are_stored(planner, crowd):
    world, window = planner.world(crowd), 3000  # so wide a window makes each row large, and few rows are too many
    tracemalloc.start()
    try:
        with pytest.raises(komo.InvalidInput, match="too many entries in the gradients of near pairs"):
            near_pairs(
                world.data,
                DistanceRequest(-np.inf, 2.0, 0.005, 1e-4, False, 0.0),
                np.tile(LEFT, (window, 1)),
                np.zeros(8, np.int64),
                np.full((1, window), 1 / window),
                False,
            )
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
