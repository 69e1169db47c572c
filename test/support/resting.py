"""A gantry that carries a part, things for the part to rest on, and a second opinion on how it gets off them."""

import functools

import numpy as np
import trimesh

import komo_ros as komo

from support import urdf

HALF = 0.02  # of the part; the gantry's z is the height of the part's underside, and a table's top is at zero


@functools.cache
def gantry():
    """Return a planner for a ball that is 0.2 m above the gantry's position."""
    return komo.Planner(komo.load_robot(urdf.gantry(urdf.collision(urdf.BALL, (0, 0, 0.2)))), None, {"deadline": 60})


def as_mesh(*boxes, divisions=0):
    """Return one mesh of boxes, each a size and a centre."""
    parts = [trimesh.creation.box(size).apply_translation(center) for size, center in boxes]
    mesh = trimesh.util.concatenate(parts)
    for _ in range(divisions):
        mesh = mesh.subdivide()
    return komo.Mesh(mesh.vertices, mesh.faces)


def part(kind="box"):
    size = (2 * HALF,) * 3
    shape = {"box": komo.Box(size), "cylinder": komo.Cylinder(radius=HALF, height=2 * HALF)}.get(kind)
    return komo.Obstacle("part", shape or as_mesh((size, (0, 0, 0)), divisions=1), komo.Pose((0, 0, HALF)), "body")


def table(kind="box", top=0.0, name="table"):
    if kind == "cloud":
        marks = np.linspace(-0.3, 0.3, 61)
        points = np.stack(np.broadcast_arrays(marks[:, None], marks, 0.0), axis=-1).reshape(-1, 3)
        return komo.Obstacle(name, komo.PointCloud(points, 0.01), komo.Pose((0, 0, top - 0.01)))
    size = (0.6, 0.6, 0.04)
    shape = {"box": komo.Box(size), "cylinder": komo.Cylinder(radius=0.3, height=0.04)}.get(kind)
    return komo.Obstacle(name, shape or as_mesh((size, (0, 0, 0)), divisions=2), komo.Pose((0, 0, top - 0.02)))


def glide(*points):
    """Return straight motions from rest to rest, ten seconds each."""
    rest = np.zeros(np.shape(points))
    return komo.Trajectory(gantry().joint_names, 10.0 * np.arange(len(points)), points, rest, rest)


def assert_parts_and_arrives(gaps, play=6e-5):
    """Check signed distances along a motion: once clear, and never deeper than nearer to the end on its side."""
    top = int(np.argmax(gaps))
    assert gaps[top] > 0
    for side in (gaps[: top + 1], gaps[top:][::-1]):
        assert (side >= np.minimum(np.maximum.accumulate(side) - play, 0)).all()
