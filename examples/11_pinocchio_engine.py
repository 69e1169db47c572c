"""Another kinematic engine: joint names and frames are all that it takes. This needs the `pinocchio` extra."""

import numpy as np
import pinocchio

import komo_ros as komo
from komo_ros import Task, maps

URDF = komo.DEMO_FILE.with_name("demo_arm.urdf")


class PinocchioEngine:
    """Frames from Pinocchio, for joints of one coordinate each. Other joints stay at zero."""

    def __init__(self, urdf, joint_names):
        self.joint_names, self._model = tuple(joint_names), pinocchio.buildModelFromUrdf(str(urdf))
        self._data = self._model.createData()
        joints = [self._model.joints[self._model.getJointId(name)] for name in joint_names]
        self._positions, self._columns = [joint.idx_q for joint in joints], [joint.idx_v for joint in joints]

    def frame(self, name, q):
        frame, state, poses, jacobians = self._model.getFrameId(name), pinocchio.neutral(self._model), [], []
        for row in q:
            state[self._positions] = row
            jacobians.append(
                pinocchio.computeFrameJacobian(self._model, self._data, state, frame, pinocchio.LOCAL_WORLD_ALIGNED)
            )
            poses.append(pinocchio.updateFramePlacement(self._model, self._data, frame).homogeneous)
        T, J = np.array(poses), np.array(jacobians)[:, :, self._columns]
        return komo.FrameStates(T[:, :3, 3], T[:, :3, :3], J[:, :3], J[:, 3:])


def reach(engine):
    tasks = [
        Task(maps.JointState(), order=2, precision=0.1),
        Task(maps.FramePose("tool"), mode="equality", window=(1, 1), target=[0.4, 0.3, 0.3, 0, 1, 0, 0]),
        Task(maps.JointState(), mode="equality", order=1, window=(1, 1)),
    ]
    return komo.MotionProblem(engine, tasks, [0, 0.4, 0, 1.5, 0, 1.2, 0], steps=30).solve()


built_in = komo.Kinematics(komo.load_problems(komo.DEMO_FILE).robot, "arm")
ours, theirs = reach(built_in), reach(PinocchioEngine(URDF, built_in.joint_names))
gap = np.abs(ours.path - theirs.path).max()
print(f"the two engines' paths are {gap:.1e} rad apart")
assert ours.solver.converged and gap < 1e-6
