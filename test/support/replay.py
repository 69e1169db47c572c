"""A sequence played through with Pinocchio and Coal."""

from dataclasses import replace

import numpy as np

import komo_ros as komo
from komo_ros.files.demo import DEMO_ROBOT

from support.oracle import Oracle, curve


def _is_at(goal, reached, T_root_base):
    def meets(pose):
        error = np.linalg.norm((T_root_base @ pose.matrix - reached)[:3], axis=0)
        return error[3] < 1e-3 and all(error[axis] < 1e-2 for axis in range(3) if goal.align_axes >> axis & 1)

    return [meets(pose) for pose in goal.any_of or [goal.pose]]


def assert_sequence_is_safe(planner, request, result, urdf=DEMO_ROBOT["urdf"], resting=()):
    """Return the scene that is left. Pairs that are `resting` may be up to 2 mm in each other, but for the middle."""
    assert result.success, result.message
    whole = komo.Planner(planner.robot)
    oracle, segments, things = Oracle(whole, urdf), iter(result.segments), {o.name: o for o in request.scene.obstacles}
    start = request.start
    state = dict.fromkeys(whole.joint_names, 0.0)
    state |= start if isinstance(start, dict) else dict(zip(planner.joint_names, start, strict=True))
    holds = [step for step in request.sequence if isinstance(step, komo.Attach)]

    def pose_of(name):
        frames = oracle.frames(list(state.values()))
        if name not in things:
            return np.eye(4) if name is None else frames[name]
        return pose_of(things[name].link) @ things[name].pose.matrix

    for step in request.sequence:
        if isinstance(step, komo.Attach | komo.Detach):
            link, touching = (step.link, step.touch_links) if isinstance(step, komo.Attach) else (None, ())
            pose = komo.Pose.from_matrix(np.linalg.inv(pose_of(link)) @ pose_of(step.object))
            things[step.object] = replace(things[step.object], pose=pose, link=link, touch_links=touching)
            continue
        goal, segment = getattr(step, "goal", step), next(segments)
        trajectory, base = segment.trajectory, pose_of(getattr(goal, "relative_to", None))
        names, path = trajectory.joint_names, curve(trajectory)
        columns, times = [whole.joint_names.index(name) for name in names], np.linspace(0, trajectory.duration, 120)
        assert trajectory.positions[0].tolist() == [state[name] for name in names]
        assert not trajectory.velocities[-1].any()
        for order, limit in ((1, whole.kinematics.limits.velocity), (2, whole.kinematics.limits.acceleration)):
            assert (np.abs(path(times, order)) <= limit[columns] * (1 + 1e-5)).all()
        states = np.tile(list(state.values()), (len(times), 1))
        states[:, columns] = path(times)
        grips = [(o.object, link) for o in holds for link in o.touch_links] if isinstance(step, komo.Move) else []
        scene = komo.Scene(list(things.values()), allowed=grips)
        assert oracle.clearance(states, replace(scene, allowed=[*grips, *resting])) > 0
        if resting:
            assert oracle.clearance(states, scene) > -2e-3
            assert isinstance(step, komo.Move) or oracle.clearance(states[40:80:4], scene) > 0
        state |= dict(zip(names, trajectory.positions[-1].tolist(), strict=True))
        if isinstance(goal, komo.PoseGoal):
            assert _is_at(goal, pose_of(goal.frame), base)[segment.chosen or 0]
    assert next(segments, None) is None
    return komo.Scene(list(things.values()))
