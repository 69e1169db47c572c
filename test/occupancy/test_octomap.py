"""OctoMap's two encodings, against a plain recursive reader and writer."""

import itertools
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import komo_ros as komo
from komo_ros.occupancy.grid import MAP, lowest_corners, map_obstacles, new_cells
from komo_ros.occupancy.octomap import MOST_RECORDS, read_octomap, write_octomap

from support import LEFT, RIGHT, pose_at
from support.octrees import binary, full, occupied_leaves, tree_of

ENCODINGS = pytest.mark.parametrize("encode", [binary, full])


def read(data, encode, resolution=0.02, pose=None):
    return read_octomap(data, resolution, pose or komo.Pose(), binary=encode is binary)


def random_tree(random, level=16):
    if not level or (level < 14 and random.random() < 0.08):
        return bool(random.random() < 0.7)
    return {int(k): random_tree(random, level - 1) for k in random.choice(8, random.choice([1, 1, 1, 1, 1, 3]), False)}


def leaves_of(found):
    cubes = zip(map(tuple, lowest_corners(found.cubes["key"]).tolist()), found.cubes["level"].tolist(), strict=True)
    return {(tuple(corner), 0) for corner in lowest_corners(found.cells["key"]).tolist()} | set(cubes)


def split(leaves):
    """Return the leaves with the small ones as single cells."""
    return {(corner, level) for corner, level in leaves if level > 2} | {
        (tuple(np.add(corner, offset).tolist()), 0)
        for corner, level in leaves
        for offset in itertools.product(range(2**level if level <= 2 else 0), repeat=3)
    }


def test_a_cell_is_where_octomap_puts_it():
    # Child 1 is on the positive side of x alone. Those after it are nearest to the origin, but for the last.
    data = b"".join(struct.pack("<H", 3 << 2 * k) for k in [1, *[6] * 14]) + struct.pack("<H", 2 << 2 * 3 | 1)
    np.testing.assert_allclose(read(data, binary, 0.1).cells["center"], [[0.15, -0.05, -0.15]])


@ENCODINGS
def test_random_trees_are_read_and_written_back(encode):
    for seed in range(20):
        data = encode(random_tree(np.random.default_rng(seed)))
        found, expected = read(data, encode), split(occupied_leaves(data, encode is binary))
        assert leaves_of(found) == expected
        assert (np.diff(found.cells["key"]) > 0).all()
        assert (occupied_leaves(write_octomap(found), False) if expected else set()) == expected


def test_a_cell_inside_a_cube_is_not_written():
    found = read(full(tree_of([((0, 0, 0), 4, True), ((16, 0, 0), 0, True)])), full)
    keys = np.append(found.cubes["key"] + 77, found.cells["key"])
    assert write_octomap(replace(found, cells=new_cells(keys, np.zeros((2, 3))))) == write_octomap(found)


@ENCODINGS
def test_spoilt_data_is_refused_just_if_a_recursive_reader_finds_it_so(encode):
    random, outcomes = np.random.default_rng(0), []
    for _ in range(500):
        data = bytearray(encode(random_tree(random)))
        for _ in range(random.integers(1, 3)):
            at, size = random.integers(len(data)), 2 if encode is binary else 5
            noise = random.bytes(random.choice([1, size, 3 * size]))
            data[at : at + random.choice([0, len(noise), len(noise), size, len(data)])] = noise
        try:
            expected = split(occupied_leaves(data, encode is binary))
        except ValueError:
            with pytest.raises(komo.InvalidInput):
                read(data, encode)
            outcomes.append(False)
        else:
            assert leaves_of(read(data, encode)) == expected
            outcomes.append(True)
    assert 10 < sum(outcomes) < 490


def grid_of(count, level):
    return tree_of((np.array(at) * 2**level, level, True) for at in itertools.product(range(count), repeat=3))


@pytest.mark.parametrize(
    ("make", "encode", "words"),
    [
        (lambda: bytes(2 * MOST_RECORDS + 2), binary, "too many nodes"),
        (lambda: b"\xaa" * 400_000, binary, "too many occupied leaves"),
        (lambda: binary(grid_of(26, 2)), binary, "too many occupied cells"),
        (lambda: full(grid_of(22, 3)), full, "too many large occupied leaves"),
        (lambda: b"\x03\x00" * 100_000 + b"\x02\x00", binary, "deeper than 16"),
        (lambda: binary({0: tree_of([((0, 0, 0), 0, True)])}), binary, "deeper than 16"),
        (lambda: full({0: tree_of([((0, 0, 0), 0, True)])}), full, "deeper than 16"),
        (lambda: b"\xff" * 200_000, binary, "cut short"),
        (lambda: full(True) * 2, full, "after the end"),
        (lambda: bytes(7), full, "not whole nodes"),
        (lambda: struct.pack("<fB", np.nan, 0), full, "not a number"),
        (lambda: bytes(2), binary, "no children"),
    ],
)
def test_a_bad_or_enormous_map_is_refused_in_little_memory(make, encode, words):
    data = make()
    tracemalloc.start()
    try:
        with pytest.raises(komo.InvalidInput, match=words):
            read(data, encode)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("resolution", [0.0, -1.0, np.nan, np.inf, 1e9])
def test_a_resolution_that_makes_no_sense_is_refused(resolution):
    with pytest.raises(komo.InvalidInput, match="resolution"):
        read(full(True), full, resolution)


def test_a_large_leaf_stays_one_solid_cube(planner):
    def is_free(leaves, origin):
        found = read(binary(tree_of(leaves)), binary, pose=komo.Pose(origin))
        obstacles = map_obstacles(found, {})
        assert list(obstacles) == [MAP]
        assert len(obstacles[MAP].shape.faces) == 12 * len(leaves)
        return planner.check_state(LEFT, komo.Scene(list(obstacles.values()))).success

    pair = [((0, 0, 0), 12, True), ((4096, 0, 0), 12, True)]  # of 82 m
    assert not is_free(pair, (-40, -40, -40)) and not is_free(pair, (-120, -40, -40))
    assert is_free(pair, (1.0, -40, -40))


def test_a_cell_blocks_its_whole_cube_where_the_pose_puts_it(planner):
    pose = komo.Pose(pose_at(planner, RIGHT, "hand").position, (1, 2, 3, 4))
    (cells,) = map_obstacles(read(full(tree_of([((0, 0, 0), 0, True)])), full, 0.05, pose), {}).values()
    corners = np.array(list(itertools.product((0, 0.05), repeat=3)))
    assert np.linalg.norm(corners - cells.shape.points, axis=1).max() <= cells.shape.radius + 1e-12
    assert MAP in planner.check_state(RIGHT, komo.Scene([cells])).contact
    assert planner.check_state(LEFT, komo.Scene([cells])).success
