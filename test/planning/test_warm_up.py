"""Once a planner is made, no kind of request waits for a kernel."""

import subprocess
import sys

from support import ROOT

JOBS = """
import numpy as np, trimesh
from numba.core.dispatcher import Dispatcher
import komo_ros as komo
from support import LEFT, RIGHT, WALL, WALLED, pose_at

cell = komo.load_problems(komo.PICK_FILE)
planner = komo.Planner(cell.robot, "arm", {"deadline": 600})
compile_or_load = Dispatcher.compile

def noted(self, signature):
    if tuple(signature) not in self.overloads:
        print(self.py_func.__module__, self.py_func.__name__)
    return compile_or_load(self, signature)

Dispatcher.compile = noted
pose, ring = pose_at(planner, RIGHT), trimesh.creation.torus(0.15, 0.02, 64, 32)
cloud = komo.PointCloud(np.random.default_rng(0).normal(0, 0.03, (5000, 3)))
mesh = komo.Mesh(ring.vertices, ring.faces)
shapes = [komo.Scene([komo.Obstacle("it", shape, WALL.pose)]) for shape in (mesh, cloud)]
near = pose_at(planner, LEFT + 0.2)
for request in (
    cell.request(0),
    *(komo.Request(LEFT, komo.PoseGoal("tool", pose), scene=scene) for scene in (WALLED, *shapes)),
    *(komo.Request(LEFT, komo.JointGoal(RIGHT), parameters={"method": name}) for name in ("anytime", "barrier")),
    komo.Request(LEFT, komo.JointGoal(RIGHT), start_velocity=np.full(7, 0.1), parameters={"required_clearance": 0.01}),
    komo.Request(LEFT, komo.PoseGoal("tool", pose, align_axes=4, keep_orientation=True), scene=WALLED),
    komo.Request(LEFT, komo.PoseGoal("tool", near, straight_line=True)),
    komo.Request(LEFT, komo.PoseGoal("tool", near, cartesian=True, tool_speed=0.2)),
):
    result = planner.plan(request)
    assert result.success, result.message
assert not planner.plan(komo.Request(LEFT, komo.PoseGoal("tool", komo.Pose((5, 0, 0))))).success
"""


def test_no_request_compiles_or_loads_a_kernel():
    done = subprocess.run([sys.executable, "-c", JOBS], cwd=ROOT / "test", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not done.stdout.split("\n")[:-1]
