"""An atlas claims no more than the true distance anywhere in a cell, and not much less."""

import numba
import numpy as np
import pytest
import trimesh

import komo_ros as komo
from komo_ros.collision.atlas import drop_proven, gap_along
from komo_ros.collision.atlas_proof import prove_atlas
from komo_ros.collision.atlases import blank_atlas
from komo_ros.collision.layout import ATLAS_CELLS
from komo_ros.collision.linked import linked_pairs
from komo_ros.collision.proof import FINDING, prove

from support import urdf
from support.oracle import Oracle
from support.trees import SPECK

FINELY = np.linspace(0, 1, 1001)


def only_pair(text):
    planner = komo.Planner(komo.load_robot(text, "<robot/>"))
    (linked,) = linked_pairs(planner.kinematics, planner.world().layout)
    return planner, linked


def proven(linked, enough, most_work=10**7):
    made = blank_atlas(linked)
    made["gaps"] = enough
    return made[0] if prove_atlas(linked.layout, linked.pair, made, most_work) else None


def cells_of(atlas, states):
    return tuple(np.floor((states[:, atlas["joints"]] - atlas["low"]) * atlas["scale"]).astype(int).T % ATLAS_CELLS)


def random_shape(random, path):
    ring = trimesh.creation.torus(0.15, 0.03, 10, 5)
    ring.vertices += random.normal(0, 0.01, ring.vertices.shape)
    ring.export(path)
    others = ['<box size="0.3 0.1 0.02"/>', '<cylinder radius="0.03" length="0.3"/>', urdf.BALL]
    geometry = f'<mesh filename="{path}"/>' if random.random() < 0.7 else random.choice(others)
    return urdf.collision(geometry, random.normal(0, 0.1, 3), random.normal(size=3))


def random_pair(random, folder):
    """Return two links with three joints of any kind between them, one or two of which mimic. Both may move."""
    parts, forks = [urdf.link(name) for name in ("base", "middle")], random.random() < 0.4
    parts += [urdf.link(name, random_shape(random, folder / f"{name}.stl")) for name in ("near", "far")]
    ends = [("base", "near"), ("base", "middle"), ("middle", "far")]
    ends = ends if forks else [("near", "base"), *ends[1:]]
    for i, (parent, child) in enumerate(ends):
        kind, axis = random.choice(["revolute", "continuous", "prismatic"]), random.normal(size=3)
        copies = i == 2 or (i == 1 and random.random() < 0.25)
        mimic = f'<mimic joint="joint0" multiplier="{random.choice([-2, -1, 1])}" offset="{random.normal(0, 0.1)}"/>'
        kind = "continuous" if copies and (i == 1 or "prismatic" not in parts[4]) else kind
        reach = (0.2 if kind == "prismatic" else 2.0) * (5 if copies else 1)
        place = random.normal(0, 0.08, 3), axis / np.linalg.norm(axis), (-reach, reach), random.normal(size=3)
        parts.append(urdf.joint(f"joint{i}", parent, child, kind, *place, mimic * copies))
    return urdf.robot(*parts)


@pytest.mark.parametrize("seed", range(16))
def test_no_cell_claims_more_than_the_true_distance(seed, tmp_path):
    random = np.random.default_rng(seed)
    planner, linked = only_pair(text := random_pair(random, tmp_path))
    atlas, oracle = proven(linked, 0.02), Oracle(planner, text)
    states = random.uniform(*np.clip(planner.kinematics.limits[:2], -9, 9), (400, len(planner.joint_names)))
    true = np.array([oracle.clearance([q], komo.Scene()) for q in states]).clip(0)
    claims = atlas["gaps"][cells_of(atlas, states)]
    assert (claims <= true + 1e-9).all()
    assert (true > 0.05).sum() > 20 and (claims[true > 0.05] > 0.002).all()


def swung_at_wall(kind, wall):
    """Return a tip that is a metre out along x at most, in the middle of a cell, and bulges by all that it may."""
    half = 1.0 / ATLAS_CELLS
    turn = {"span": (-1 - half, 1 - half)}
    bar = urdf.collision('<box size="2 0.00002 0.00002"/>')
    tip = bar if kind == "bar" else urdf.collision(SPECK, ({"slide": 0.1, "mimic": 0.5}.get(kind, 1.0), 0, 0))
    second = {
        "bar": {"kind": "fixed"},
        "turn": turn,
        "mimic": {"xyz": (0.5, 0, 0), "span": (-9, 9), "more": '<mimic joint="first" multiplier="3"/>'},
        "slide": {"kind": "prismatic", "axis": (1, 0, 0), "span": (0.1, 0.899)},
        "tilt": turn | {"axis": (0, 1, 0)},
    }[kind]
    plate = urdf.collision('<box size="0.1 4 4"/>', (wall + 0.05 + 1e-5, 0, 0))
    links = urdf.link("base", plate), urdf.link("arm"), urdf.link("tip", tip)
    return urdf.robot(*links, urdf.joint("first", "base", "arm", **turn), urdf.joint("second", "arm", "tip", **second))


REACH = {
    "bar": lambda u, v: np.cos(u) + 1e-5 * (np.abs(np.sin(u)) - 1),
    "turn": lambda u, v: np.cos(u + v),
    "mimic": lambda u, v: 0.5 * np.cos(u) + 0.5 * np.cos(4 * u),
    "slide": lambda u, v: (0.1 + v) * np.cos(u),
    "tilt": lambda u, v: np.cos(u) * np.cos(v),
}


@pytest.mark.parametrize("gap", [0.0, 3e-4, 0.02])
@pytest.mark.parametrize("kind", REACH)
def test_a_tip_that_bulges_between_the_corners_of_a_cell_is_allowed_for(kind, gap):
    linked = only_pair(swung_at_wall(kind, 1.0 + gap))[1]
    atlas, marks = proven(linked, 0.05), np.linspace(*linked.spans, 4 * ATLAS_CELLS + 1)
    true = 1.0 + gap - REACH[kind](*np.meshgrid(*marks.T, indexing="ij"))
    true = np.lib.stride_tricks.sliding_window_view(true, (5, 5))[::4, ::4].min(axis=(2, 3))
    claims = atlas["gaps"] if atlas["scale"][1] else atlas["gaps"][:, :1]
    assert (claims <= true + 1e-9).all()
    assert (claims > 0)[true[:, : claims.shape[1]] > 6e-4].all() and claims.max() == np.float32(0.05)


def test_a_slide_that_mimics_lengthens_the_lever_by_its_offset_and_all_its_travel():
    half, along_x = 1.0 / ATLAS_CELLS, {"kind": "prismatic", "axis": (1, 0, 0)}
    mimic = '<mimic joint="second" multiplier="0.5" offset="1"/>'
    text = urdf.robot(
        urdf.link("base", urdf.collision('<box size="0.1 4 4"/>', (4.05 + 1e-5, 0, 0))),
        *map(urdf.link, ("arm", "sleeve")),
        urdf.link("tip", urdf.collision(SPECK)),
        urdf.joint("first", "base", "arm", span=(-1 - half, 1 - half)),
        urdf.joint("second", "arm", "sleeve", span=(1.5, 1.999), **along_x),
        urdf.joint("third", "sleeve", "tip", span=(-9, 9), more=mimic, **along_x),
    )
    gaps = proven(only_pair(text)[1], 0.01)["gaps"]
    assert gaps[ATLAS_CELLS // 2, -1] == 0 and gaps[:, :-1].all()


def test_two_slides_are_split_though_they_never_stray():
    base = '<link name="base">' + urdf.collision(urdf.BALL)
    atlas = proven(only_pair(urdf.gantry(axes=2).replace('<link name="base">', base))[1], 0.05)
    states = np.random.default_rng(0).uniform(-0.2, 0.2, (5000, 2))
    claims, true = atlas["gaps"][cells_of(atlas, states)], (np.linalg.norm(states, axis=1) - 0.1).clip(0)
    assert (claims <= true).all() and (claims[true > 0.025] > 0).all()


def test_a_proof_that_runs_out_of_work_says_so():
    assert proven(only_pair(swung_at_wall("tilt", 1.0))[1], 0.05, most_work=100) is None


def with_gaps(kind, gaps):
    """Return a layout whose one pair has these gaps over two joints, and its atlas."""
    links = urdf.link("base", urdf.collision(urdf.BALL)), urdf.link("arm"), urdf.link("tip", urdf.collision(SPECK))
    joints = urdf.joint("first", "base", "arm", kind), urdf.joint("second", "arm", "tip", span=(-1, 2))
    linked = only_pair(urdf.robot(*links, *joints))[1]
    made, pairs = blank_atlas(linked), linked.layout.pairs.copy()
    made["gaps"], pairs["atlas"] = gaps, 0
    return linked.layout._replace(atlases=made, pairs=pairs), made[0]


@numba.njit
def along(layout, controls):
    return gap_along(layout, 0, controls)


def bezier(controls, s):
    points = np.repeat(controls[:, None], len(s), axis=1)
    while len(points) > 1:
        points = points[:-1] + s[:, None] * (points[1:] - points[:-1])
    return points[0]


@pytest.mark.parametrize("kind", ["revolute", "continuous"])
@pytest.mark.parametrize("size", [0.004, 0.03, 0.3])
def test_a_curve_gets_the_least_gap_of_all_cells_that_it_enters(kind, size):
    random, exact = np.random.default_rng(0), 0
    layout, atlas = with_gaps(kind, random.uniform(0.1, 1, (ATLAS_CELLS, ATLAS_CELLS)))
    for _ in range(1000):
        middle = random.uniform((-30, 0), (30, 1)) if kind == "continuous" else random.uniform((-2, 0), (2, 1))
        bend = np.array([0, 0.8, 1.2, 1.2, 0.8, 0])[:, None] * random.uniform(-size, size, 2)
        controls = middle + bend + random.uniform(-size, size, (6, 2)) * random.choice([0.05, 1])
        (gap, where), met = along(layout, controls), atlas["gaps"][cells_of(atlas, bezier(controls, FINELY))]
        assert 0 < gap <= met.min()
        near = bezier(controls, np.array([where]))[0] + np.mgrid[-3:4, -3:4].reshape(2, -1).T / atlas["scale"]
        assert gap in atlas["gaps"][cells_of(atlas, near)]
        exact += gap == met.min()
    assert exact > 300


@pytest.mark.parametrize(
    ("kind", "q", "is_known"),
    [
        ("revolute", (2.99, 1.99), True),
        ("revolute", (-2.99, -0.99), True),
        ("revolute", (3.01, 0), False),
        ("revolute", (-3.01, 0), False),
        ("continuous", (0, 2.01), False),
        ("continuous", (0, -1.01), False),
        ("continuous", (1e4, 0), True),
        ("continuous", (1e15, 0), False),
        ("continuous", (np.nan, 0), False),
    ],
)
def test_nothing_is_known_off_the_grid(kind, q, is_known):
    layout, q = with_gaps(kind, 1.0)[0], np.array(q, float)
    assert drop_proven(layout, np.zeros(1, np.int64), q) == (not is_known)
    assert along(layout, np.tile(q, (6, 1)))[0] == is_known


def test_a_curve_that_leaves_the_grid_between_its_ends_is_not_known():
    layout, controls = with_gaps("revolute", 1.0)[0], np.zeros((6, 2))
    for top, is_known in ((3.0, True), (3.3, False), (1e9, False)):  # it gets five eighths as far
        controls[2:4, 1] = top
        assert along(layout, controls)[0] == is_known


def test_the_proof_reports_the_tightest_cell_and_where_the_curve_meets_it():
    gaps, findings = np.full((ATLAS_CELLS, ATLAS_CELLS), 0.01), np.array([(0.02, 0.0, -1, 0)], FINDING)
    gaps[112] = 2.0**-10  # at 2.25 to 2.3 rad
    pieces = np.array([np.linspace((-3, 0), (0, 0), 6), np.linspace((0, 0), (2.9, 0), 6)])
    assert prove(with_gaps("revolute", gaps)[0], pieces, findings)
    assert findings[0].tolist() == (2.0**-10, pytest.approx(1.78, abs=0.03), 0, 2)


def test_an_atlas_does_not_answer_for_a_clearance():
    layout = with_gaps("revolute", 1e-3)[0]
    layout.pairs["padding"] = 0.01
    assert drop_proven(layout, np.zeros(1, np.int64), np.zeros(2)) == 1
