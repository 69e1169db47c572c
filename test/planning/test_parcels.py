"""A worker is sent a scene's meshes once, and prepares them once."""

import multiprocessing
import pickle
from concurrent.futures import Executor, ProcessPoolExecutor

import trimesh

import komo_ros as komo
from komo_ros.collision.geometry import bvh_cache as preparation

from support import urdf

BUILDS = []


def count_builds():
    real = preparation.mesh_tree
    preparation.mesh_tree = lambda vertices, faces, pause: BUILDS.append(len(faces)) or real(vertices, faces, pause)


def builds():
    return BUILDS


class Weighing(Executor):
    def __init__(self, pool):
        self.pool, self.sizes = pool, []

    def submit(self, *call):
        self.sizes.append(len(pickle.dumps(call)))
        return self.pool.submit(*call)


def test_a_mesh_travels_and_is_prepared_once_while_its_scene_changes():
    planner, ring = komo.Planner(komo.load_robot(urdf.gantry())), trimesh.creation.torus(0.2, 0.05, 100, 10)
    mesh, thicker = komo.Mesh(ring.vertices, ring.faces), komo.Mesh(ring.vertices * [1, 1, 2], ring.faces)
    scenes = [komo.Scene([komo.Obstacle("ring", mesh, komo.Pose((0, y, 0)))]) for y in (0, 0, 0.1, 0.2, 0)]
    scenes.append(komo.Scene([komo.Obstacle("ring", thicker)]))
    goal = komo.JointGoal([0.8, 0, 0])
    requests = [komo.Request([-0.8, 0, 0], goal, scene=scene, parameters={"deadline": 120}) for scene in scenes]

    def paths(results):
        return sorted((index, result.trajectory.positions.tolist()) for index, result in results)

    context, serial = multiprocessing.get_context("spawn"), paths(komo.plan_batch(planner, requests))
    with ProcessPoolExecutor(1, context, count_builds) as first, ProcessPoolExecutor(1, context) as second:
        executor = Weighing(first)
        assert paths(komo.plan_batch(planner, requests, executor, in_flight=1)) == serial
        assert first.submit(builds).result().count(len(ring.faces)) == 2
        assert [size > mesh.faces.nbytes for size in executor.sizes] == [True, False, False, False, False, True]

        def with_a_new_worker_midway():
            yield requests[0]
            executor.pool = second
            yield from requests[1:]

        assert paths(komo.plan_batch(planner, with_a_new_worker_midway(), executor, in_flight=1)) == serial
