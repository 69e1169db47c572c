"""The proof where it has next to no room: its clearance must be below the true one, and not by much."""

import fcl
import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.validation.validator import Invalid, prove_free

from support import urdf
from support.oracle import Oracle, curve
from support.trees import polynomial, straight_chain


def plate(x, link=None, name="plate"):
    """Return a wall whose near face is at `x`."""
    return komo.Obstacle(name, komo.Box((0.1, 4, 4)), komo.Pose((x + 0.05, 0, 0)), link)


def proven(planner, trajectory, *obstacles, **more):
    return prove_free(planner.world(komo.Scene(obstacles)), trajectory, lambda: None, **more)


def glide(planner, *points):
    rest = np.zeros(np.shape(points))
    return komo.Trajectory(planner.joint_names, 10.0 * np.arange(len(points)), points, rest, rest)


@pytest.fixture(scope="module")
def pendulum():
    return komo.Planner(komo.load_robot(urdf.pendulum(kind="continuous")))


@pytest.fixture(scope="module")
def gantry():
    return komo.Planner(komo.load_robot(urdf.gantry()))


@pytest.mark.parametrize("base", ["base", "back"])
@pytest.mark.parametrize("bulge", [2e-3, 0.03, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_straight_chain_that_swings_past_a_wall_gets_its_true_clearance(seed, bulge, base):
    """The tip bulges from its chord by all that the bound allows: through a mimic, a slide, and down a branch."""
    random = np.random.default_rng(seed)
    text, planner, q, kinds = straight_chain(random)
    oracle, velocity = Oracle(planner, text), kinds * random.uniform(0.5, 1, len(q))

    def reach(state):
        frames = oracle.frames(state)
        return np.linalg.solve(frames[base], frames["tip"])[0, 3]

    half = 1e-3 * np.sqrt(bulge / (reach(q) - reach(q + 1e-3 * velocity)))
    swing = polynomial(planner, [q, velocity, 0 * q, 0 * q], [-half, half])
    wall, gap = None if base == "base" else base, 0.01
    clearance = proven(planner, swing, plate(reach(q) + 1e-5 + gap, wall))
    assert (gap - 0.1 * bulge if bulge < gap else gap / 1.6) < clearance <= gap + 1e-9
    hit = proven(planner, swing, plate(reach(q), wall))
    assert hit.kind == "collision" and set(hit.contact) == {"tip", "plate"} and reach(q) - reach(hit.q) < 2e-5


def speck(name, *position):
    return komo.Obstacle(name, komo.Sphere(1e-4), komo.Pose(position))


@pytest.mark.parametrize(("velocity", "acceleration"), [(0.9, 0), (0, -1.8)])
def test_a_speck_far_from_both_ends_of_a_piece_is_met(gantry, velocity, acceleration):
    """The body runs through it at an even speed, or turns back at it."""
    passing = polynomial(gantry, [[0, 0, 0], [velocity, 0, 0], [acceleration, 0, 0], [0, 0, 0]], [-1, 1])
    verdict = proven(gantry, passing, speck("speck", 0.05, 0, 0))
    assert verdict.kind == "collision" and abs(verdict.q[0]) < 2e-4


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("side", [-1, 1])
def test_cutting_up_a_piece_for_one_pair_hides_no_other(gantry, count, side):
    bent = polynomial(gantry, [[0, 0, 0], [0, 0.9 * side, 0], [-0.01, 0, 0], [0, 0, 0]], [-1, 1])
    near = [speck(f"near{i}", 0.052, 0.02 * i * side, 0) for i in range(count)]
    assert proven(gantry, bent, *near) > 0
    assert proven(gantry, bent, *near, speck("hit", 0, -0.7 * side, 0)).contact == ("body", "hit")


def test_the_far_end_of_a_body_counts_and_not_its_middle():
    bar = urdf.link("arm", urdf.collision('<box size="1 0.00001 0.00001"/>'))
    planner = komo.Planner(komo.load_robot(urdf.robot(urdf.link("base"), bar, urdf.joint("swing", "base", "arm"))))
    swing = polynomial(planner, [[0], [1], [0], [0]], [-0.1, 0.1])
    assert 0.0097 < proven(planner, swing, plate(0.51)) <= 0.01


@pytest.mark.parametrize("angle", np.linspace(0.3, 5.9, 9))
def test_a_full_turn_whose_ends_coincide_meets_a_speck_anywhere_on_it(pendulum, angle):
    turn = polynomial(pendulum, [[0], [2 * np.pi], [0], [0]], [-1, 0, 1])
    for first_piece in (0, 1):
        ball = komo.Obstacle("ball", komo.Sphere(1e-4), komo.Pose((0.55 * np.cos(angle), 0.55 * np.sin(angle), 0)))
        verdict = proven(pendulum, turn, ball, first_piece=first_piece)
        assert verdict.q == pytest.approx(angle - 2 * np.pi * (1 - first_piece), abs=0.01)
        assert verdict.violation == f"'arm' touches 'ball' at {verdict.q[0] / (2 * np.pi):.3g} s"


@pytest.mark.parametrize("seed", range(6))
def test_the_nearest_of_many_obstacles_sets_the_clearance(pendulum, seed):
    random = np.random.default_rng(seed)
    angles, gaps = random.uniform(-3, 3, 20), random.uniform(0.002, 0.03, 20)
    places = (0.56 + gaps)[:, None] * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    balls = [komo.Obstacle(f"ball{i}", komo.Sphere(0.01), komo.Pose(place)) for i, place in enumerate(places)]
    swing = glide(pendulum, *np.linspace(-3, 3, 2 + 8 * seed)[:, None])
    assert gaps.min() / 1.6 < proven(pendulum, swing, *balls) <= gaps.min()


@pytest.mark.parametrize("seed", range(6))
def test_a_quintic_is_followed_exactly(gantry, seed):
    random = np.random.default_rng(seed)
    trajectory = komo.Trajectory(gantry.joint_names, [0, 1], *random.normal(0, [[[0.3]], [[1]], [[5]]], (3, 2, 3)))
    path = curve(trajectory)(np.linspace(0, 1, 20001))
    for gap, kind in ((3e-6, float), (0.7e-6, Invalid)):
        assert isinstance(proven(gantry, trajectory, plate(path[:, 0].max() + 0.05 + gap)), kind)


@pytest.mark.parametrize(("gap", "enough", "clearance"), [(0.5, 0.02, 0.02), (0.05, 0.1, 0.05), (2e-6, 0.02, 2e-6)])
def test_clearance_is_looked_for_up_to_what_is_enough(gantry, gap, enough, clearance):
    verdict = proven(gantry, glide(gantry, [0, -0.5, 0], [0, 0.5, 0]), plate(0.05 + gap), enough=enough)
    assert clearance / 1.6 < verdict <= clearance + 1e-12


@pytest.mark.parametrize("gap", [3e-3, 1e-4, 1e-5])
def test_a_hollow_is_not_filled_in(gantry, gap):
    ring = trimesh.creation.annulus(r_min=(0.05 + gap) / np.cos(np.pi / 16), r_max=0.1, height=0.05, sections=16)
    ring = komo.Obstacle("ring", komo.Mesh(ring.vertices, ring.faces))
    assert gap / 5 < proven(gantry, glide(gantry, [0, 0, -0.3], [0, 0, 0.2]), ring) <= gap + 1e-9
    assert proven(gantry, glide(gantry, [0, 0, -0.3], [0.01, 0, 0.2]), ring).kind == "collision"


def test_a_dent_of_a_twentieth_of_a_millimetre_is_not_filled_in(gantry):
    corners = [[0.05 + 5e-5, 0, 0], [0.05, 0.1, 0.1], [0.05, -0.1, 0.1], [0.05, -0.1, -0.1], [0.05, 0.1, -0.1]]
    dent = komo.Obstacle("dent", komo.Mesh(corners, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]]))
    assert 1e-5 < proven(gantry, glide(gantry, [-0.1, 0, 0], [2e-5, 0, 0]), dent) <= 3e-5


def test_a_pair_that_does_not_move_is_left_to_the_start():
    text = urdf.gantry().replace('<link name="base">', '<link name="base">' + urdf.collision(urdf.BALL, (0, 0, 0.5)))
    planner = komo.Planner(komo.load_robot(text))
    near = komo.Obstacle("near", komo.Sphere(0.049), komo.Pose((0.1, 0, 0.5)))
    assert proven(planner, glide(planner, [0, 0, 0], [0.5, 0, 0]), near) == 0.02


def test_a_slide_far_past_its_limit_meets_what_is_otherwise_out_of_reach(gantry):
    assert proven(gantry, glide(gantry, [0, 0, 0], [9, 0, 0]), plate(8)).kind == "collision"
    assert 5 < proven(gantry, glide(gantry, [0, 0, 0], [0, 0.1, 0]), plate(8), enough=10) <= 7.95 + 1e-9


def test_a_long_proof_pauses_and_goes_on(pendulum):
    pauses, angles = [], np.linspace(-3, 0, 50_000)[:, None]
    verdict = prove_free(pendulum.world(komo.Scene([plate(0.55)])), glide(pendulum, *angles), lambda: pauses.append(1))
    assert verdict.kind == "collision" and 3 <= len(pauses) <= 20


def test_a_piece_too_long_to_prove_is_refused(pendulum):
    assert proven(pendulum, glide(pendulum, [0], [900])) > 0
    with pytest.raises(komo.InvalidInput, match="between two points, and the limit is 1000"):
        proven(pendulum, glide(pendulum, [0], [0], [-1100]))


def test_fcl_may_veto_the_tightest_place(gantry, monkeypatch):
    trajectory, scene = glide(gantry, [-0.5, 0, 0], [0, 0, 0], [-0.5, 0, 0]), komo.Scene([plate(0.06)])
    assert gantry.validate(trajectory, scene).success
    monkeypatch.setattr(fcl, "collide", lambda *_: 1)
    result = gantry.validate(trajectory, scene)
    assert result.status == komo.Status.NO_SOLUTION and result.contact == ("body", "plate")
    assert abs(result.state["x"]) < 0.05


def test_a_motion_wholly_inside_a_large_mesh_is_refused(gantry):
    """So bumpy a ball is cut into parts, whose hulls are near its skin."""
    ball = trimesh.creation.icosphere(3, 3.0)
    bumps = np.random.default_rng(0).uniform(0.9, 1.1, (len(ball.vertices), 1))
    scene = komo.Scene([komo.Obstacle("ball", komo.Mesh(ball.vertices * bumps, ball.faces))])
    result = gantry.validate(glide(gantry, [0, 0, 0], [0, 0.1, 0]), scene)
    assert result.status == komo.Status.START_IN_COLLISION and set(result.contact) == {"body", "ball"}


@pytest.mark.parametrize(("speed", "bend"), [(1, 0), (0, -0.6)])
@pytest.mark.parametrize("gap", [0.0, 0.01])
def test_two_links_that_both_move_meet_far_from_both_ends_of_a_piece(speed, bend, gap):
    """The balls pass each other, or come together and turn back."""
    balls = [urdf.link(name, urdf.collision(urdf.BALL)) for name in ("left", "right")]
    axis, times = ((0, 1, 0), [-0.02, 1.98]) if speed else ((1, 0, 0), [-1, 1])
    slides = [
        urdf.joint(name, "base", name, "prismatic", (x, 0, 0), axis) for name, x in (("left", 0), ("right", 0.1 + gap))
    ]
    planner = komo.Planner(komo.load_robot(urdf.robot(urdf.link("base"), *balls, *slides), "<robot/>"))
    verdict = proven(planner, polynomial(planner, [[0, 0], [speed, -speed], [bend, -bend], [0, 0]], times))
    assert isinstance(verdict, Invalid) if gap == 0 else gap / 1.6 <= verdict <= gap + 1e-9
