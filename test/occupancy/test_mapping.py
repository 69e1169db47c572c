"""What the occupancy map remembers and forgets, as a noisy camera sees a table and the arm."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

import komo_ros as komo
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.self_filter import bounded_shapes, cell_radius, near_shapes
from komo_ros.occupancy import rays
from komo_ros.occupancy.grid import OccupancyMap, map_obstacles, transformed
from komo_ros.occupancy.mapping import DepthScan, compile_kernels, view_of, with_scan, within_limit
from komo_ros.occupancy.octomap import read_octomap, write_octomap
from komo_ros.occupancy.tuning import TUNING

from support import LEFT
from support.camera import DepthCamera, arm_at, looking, solids

TABLE = komo.Obstacle("table", komo.Box((3, 3, 0.1)), komo.Pose((0, 0, -0.06)))
BACK = komo.Obstacle("back", komo.Box((0.1, 4, 3)), komo.Pose((-0.5, 0, 1)))
CRATE = komo.Obstacle("crate", komo.Box((0.1, 0.15, 0.1)), komo.Pose((0.5, 0.03, 0.3)))
WIRE = komo.Obstacle("wire", komo.Cylinder(0.2, 0.003), komo.Pose((0.707, 0.006, 0.35), (0.2, 0, 0, 1)))
FRONT, SIDE = looking((1.2, 0, 0.45), (0.5, 0, 0.3)), looking((0.9, 0.6, 0.7), (0.5, 0, 0.3))
EMPTY = OccupancyMap(0.02)


def shapes(parts):
    return bounded_shapes([("", Placed(*part)) for part in parts])


def after(source, T, things, clouds=1, known=(), camera=None, max_range=5.0, change=lambda points: points):
    camera, random = camera or DepthCamera(), np.random.default_rng(source.clouds)
    depths = camera.render(T, [*things, *known])
    for _ in range(clouds):
        points = change(camera.points(camera.spoil(depths, random)))
        source, _ = with_scan(source, DepthScan(points, T, max_range, 0.02), shapes(known))
    return source


def on(source, parts, distance=0.02):
    """Return the keys of the cells at some solids."""
    return set(source.cells["key"][near_shapes(shapes(parts), source.in_root(source.cells["center"]), distance)])


@pytest.mark.parametrize("pose", [komo.Pose(), komo.Pose((0.3, -2, 1), (1, 2, 3, 4))])
def test_every_point_of_the_first_cloud_is_inside_the_obstacle(pose):
    points = DepthCamera().see(FRONT, solids(TABLE, CRATE, WIRE), np.random.default_rng(0))
    points[0, :4] = [(np.inf, 0, 1), (0, 0, 0), (1e300, 0, 0), (0, 0, -np.inf)]
    found, _ = with_scan(OccupancyMap(0.02, pose), DepthScan(points, FRONT, 5.0, 0.02), [])
    (cells,) = map_obstacles(found, {}).values()
    real = transformed(FRONT, points[1:][np.isfinite(points[1:]).all(axis=-1)])
    centers = transformed(cells.pose.matrix, cells.shape.points)
    assert cKDTree(centers).query(real)[0].max() <= cells.shape.radius == cell_radius(0.02)
    assert cKDTree(real).query(centers)[0].max() <= cells.shape.radius


@pytest.mark.parametrize("unordered", [False, True])
@pytest.mark.parametrize("T", [FRONT, SIDE], ids=["same place", "elsewhere"])
def test_what_is_taken_away_is_cleared_but_not_by_one_cloud(T, unordered):
    def change(points):
        return np.random.default_rng(0).permutation(points.reshape(-1, 3))[None] if unordered else points

    seen = after(EMPTY, FRONT, solids(TABLE, BACK, CRATE), 4)
    once = after(seen, T, solids(TABLE, BACK), change=change)
    assert on(once, solids(CRATE)) >= on(seen.without(seen.cells["seen"] < seen.clouds), solids(CRATE)) != set()
    cleared = after(once, T, solids(TABLE, BACK), 15, camera=DepthCamera(*[320, 240] * (T is SIDE)), change=change)
    assert not on(cleared, solids(CRATE))
    assert len(on(seen, solids(TABLE)) - on(cleared, solids(TABLE))) < 0.05 * len(on(seen, solids(TABLE)))


SCREEN = solids(komo.Obstacle("screen", komo.Box((0.01, 0.3, 0.3)), komo.Pose((0.8, 0, 0.37))))


@pytest.mark.parametrize(
    "how",
    [
        {"T": looking((1.2, 0, 0.45), (1.2, 1, 0))},
        {"things": [*solids(TABLE, BACK), *SCREEN]},
        {"known": SCREEN},
        {"max_range": 0.6},
        {"things": []},
    ],
    ids=["looks away", "hidden", "hidden by what is known", "out of range", "no return"],
)
def test_what_the_camera_cannot_see_stays(how):
    seen = after(EMPTY, FRONT, solids(TABLE, BACK, CRATE))
    later = after(seen, **{"T": FRONT, "things": solids(TABLE, BACK), "clouds": 10} | how)
    assert on(later, solids(CRATE)) >= on(seen, solids(CRATE)) != set()


@pytest.mark.parametrize("how", [{"things": solids(BACK), "max_range": 1.0}, {"things": [], "known": solids(BACK)}])
def test_rays_that_fill_nothing_still_clear(how):
    seen = after(EMPTY, FRONT, solids(CRATE))
    assert len(seen.cells) and after(seen, FRONT, clouds=10, **how).is_empty


@pytest.mark.parametrize("returns", [True, False], ids=["seen", "too dark to be seen"])
def test_rays_that_graze_a_wire_leave_its_cells(returns):
    camera, other = DepthCamera(320, 240, flying=0), looking((1.2, 0.1, 0.5), (0.5, 0, 0.3))
    seen, is_wire = after(EMPTY, FRONT, solids(BACK, WIRE), camera=camera), camera.render(other, solids(WIRE)) < np.inf

    def change(points):
        return points if returns else np.where(is_wire[..., None], np.nan, points)

    later = after(seen, other, solids(BACK, WIRE), 10, camera=camera, change=change)
    axis = transformed(WIRE.pose.matrix, np.linspace((0, 0, -0.09), (0, 0, 0.09), 50))
    assert cKDTree(later.cells["center"]).query(axis)[0].max() < cell_radius(0.02) + WIRE.shape.radius


def test_the_arm_leaves_no_cells_nor_do_the_flying_pixels_around_it(planner):
    arm, T = arm_at(planner, LEFT), looking((1.4, -0.3, 0.8), (0.2, -0.2, 0.4))
    found = after(EMPTY, T, solids(BACK), 3, known=arm)
    assert len(on(found, solids(BACK), 0.06)) > 1000
    ghosts = len(found.cells) - len(on(found, solids(BACK), 0.06))
    unordered = after(EMPTY, T, solids(BACK), 3, known=arm, change=lambda points: points.reshape(1, -1, 3))
    assert ghosts < 0.1 * (len(unordered.cells) - len(on(unordered, solids(BACK), 0.06)))
    assert not on(found, arm, 0.035)


def test_an_unchanged_map_keeps_its_obstacle_and_a_client_may_send_it_back():
    seen = after(EMPTY, FRONT, solids(TABLE), camera=(camera := DepthCamera(noise=0, dropouts=0, flying=0)))
    obstacles, again = map_obstacles(seen, {}), after(seen, FRONT, solids(TABLE), camera=camera)
    assert map_obstacles(again, obstacles)["<octomap>"] is obstacles["<octomap>"]
    sent = read_octomap(write_octomap(again), 0.02, komo.Pose(), binary=False)
    later = after(again, SIDE, solids(CRATE))
    assert np.array_equal(later.replaced_by(sent).cells, later.cells) and not sent.cells["seen"].any()


def test_known_shapes_only_hide_cells_unless_the_robot_is_where_they_were_seen():
    seen, crate = after(EMPTY, FRONT, solids(TABLE, CRATE)), shapes(solids(CRATE))
    kept, shown, touched = view_of(seen, [], crate)
    assert kept is seen and not on(shown, solids(CRATE), 0.035) and touched is None

    def link(x):
        return solids(komo.Obstacle("link", komo.Box((0.1, 0.1, 0.06)), komo.Pose((x, 0.03, 0.3))))

    assert view_of(seen, shapes(link(0.63)), []).shown is seen  # within the padding
    kept, shown, touched = view_of(seen, shapes(link(0.607)), [])
    assert kept is seen and on(seen, link(0.607), 0.018) and not on(shown, link(0.607), 0.018) and touched == 0
    assert len(view_of(seen, shapes(link(0.55)), []).kept.cells) < len(seen.cells)
    given = read_octomap(write_octomap(seen), 0.02, komo.Pose(), binary=False)
    assert view_of(given, shapes(link(0.55)), crate).shown is given


def test_a_full_map_forgets_the_far_cells_first_and_counts_those_in_reach():
    seen, reach = after(after(EMPTY, FRONT, solids(TABLE)), SIDE, solids(CRATE)), np.array([[0.5, 0, 0, 0.05]])
    near = set(
        seen.cells["key"][np.linalg.norm(seen.cells["center"] - reach[0, :3], axis=1) < 0.05 + TUNING.reach_margin]
    )
    roomy, tight = (within_limit(seen, len(near) + more, lambda: reach) for more in (10, -10))
    assert len(roomy.cells) == len(near) + 10 < len(seen.cells) and near < set(roomy.cells["key"])
    assert (roomy.forgotten, tight.forgotten) == (0, 10) and on(tight, solids(CRATE)) == on(seen, solids(CRATE))


def test_only_so_many_cells_are_kept_out_of_reach():
    seen = after(EMPTY, FRONT, solids(replace(BACK, shape=komo.Box((0.1, 9, 9)), pose=komo.Pose((-3, 0, 0)))), 5)
    far, near = (within_limit(seen, 10**6, lambda r=r: np.array([[0, 0, 0, r]])) for r in (1.0, 9.0))
    assert len(far.cells) == TUNING.far_cells < len(seen.cells) and not far.forgotten and near is seen


def test_no_cloud_needs_a_kernel_that_is_not_compiled_ahead(monkeypatch):
    kernels, used = {name: each for name, each in vars(rays).items() if hasattr(each, "signatures")}, set()
    for name, each in kernels.items():
        monkeypatch.setattr(rays, name, lambda *given, name=name, each=each: used.add(name) or each(*given))
    compile_kernels()
    assert used == set(kernels) != set()
    after(EMPTY, FRONT, solids(CRATE), 2, change=lambda points: points[::2, ::2].astype(np.float32))
    after(EMPTY, FRONT, solids(CRATE), 2, change=lambda points: points[:1, :1])
    assert [len(each.signatures) for each in kernels.values()] == [1] * len(kernels)


def test_a_camera_that_the_grid_does_not_reach_is_refused():
    with pytest.raises(komo.InvalidInput, match="edge"):
        after(OccupancyMap(1e-4), FRONT, solids(TABLE))
