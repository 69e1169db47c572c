"""The rule of contact, judged on a sequence with Pinocchio and Coal: who touches, when, how deep and for how far."""

import itertools
from dataclasses import replace

import numpy as np

import komo_ros as komo

from support.oracle import Oracle, coal, curve, solid

DEEPEST, SLIDE, PLAY = 2e-3, 5e-3, 6e-5  # metres


def _nearest(a, T_a, b, T_b):
    """Return the signed distance of two solids, and a point where they meet."""
    request, found = coal.DistanceRequest(), coal.DistanceResult()
    request.gjk_tolerance = request.epa_tolerance = 1e-9
    poses = [coal.Transform3s(T[:3, :3], T[:3, 3]) for T in (T_a, T_b)]
    return coal.distance(a, poses[0], b, poses[1], request, found), np.append(found.getNearestPoint1(), 1)


def _judge_pair(names, a, T_a, b, T_b, may_start, may_end):
    """Return the metres that one pair slides, and fail if it touches where or as it may not."""
    gaps, points = map(np.array, zip(*(_nearest(a, T, b, U) for T, U in zip(T_a, T_b, strict=True)), strict=True))
    if gaps.min() > 0:
        return 0.0
    clear = np.flatnonzero(gaps > 0)
    assert len(clear) and len(clear) == clear[-1] - clear[0] + 1, f"{names} touch on the way, {-gaps.min():.3g} m deep"
    T_b_a, slid = np.linalg.inv(T_b) @ T_a, 0.0
    for touching, may in ((np.arange(clear[0]), may_start), (np.arange(len(gaps) - 1, clear[-1], -1), may_end)):
        if len(touching):
            depths = -gaps[touching]
            assert may and depths[0] <= DEEPEST + PLAY, f"{names} touch at an end, {depths[0]:.3g} m deep"
            assert (depths <= np.minimum.accumulate(depths) + PLAY).all(), f"{names} go deeper"
            own = np.linalg.inv(T_a[touching[:-1]]) @ points[touching[:-1], :, None]
            travel = np.linalg.norm((T_b_a[touching[1:]] - T_b_a[touching[:-1]]) @ own, axis=1).sum()
            assert travel <= SLIDE + 2 * depths[0] + PLAY, f"{names} slide by {travel:.3g} m"
            slid = max(slid, travel)
    return slid


def assert_contacts_keep_the_rule(robot, urdf, request, result, samples=240):
    """Return the longest travel of any pair in contact. The robot has no gripper joints, and only convex shapes."""
    whole = komo.Planner(robot)
    oracle, segments, things = Oracle(whole, urdf), iter(result.segments), {o.name: o for o in request.scene.obstacles}
    state, let_go, longest = dict.fromkeys(whole.joint_names, 0.0) | request.start, set(), 0.0
    links = [(link.name, link.name, solid(c.shape), c.T_link_shape) for link in robot.links for c in link.collisions]
    for step in request.sequence:
        if isinstance(step, komo.Attach | komo.Detach):
            frames, old = oracle.frames(list(state.values())) | {None: np.eye(4)}, things[step.object]
            link = getattr(step, "link", None)
            pose = komo.Pose.from_matrix(np.linalg.inv(frames[link]) @ frames[old.link] @ old.pose.matrix)
            things[old.name] = replace(old, pose=pose, link=link)
            let_go.add(frozenset((old.name, old.link)))
            continue
        trajectory = next(segments).trajectory
        shares = np.sin(np.linspace(0, np.pi / 2, samples)) ** 2  # most of them near the ends
        states = np.tile(list(state.values()), (samples, 1))
        states[:, [whole.joint_names.index(name) for name in trajectory.joint_names]] = curve(trajectory)(
            shares * trajectory.duration
        )
        frames = [oracle.frames(q) | {None: np.eye(4)} for q in states]
        parts = links + [(o.name, o.link, solid(o.shape), o.pose.matrix) for o in things.values()]
        placed = [(name, shape, np.array([at[link] for at in frames]) @ T) for name, link, shape, T in parts]
        for (first, a, T_a), (second, b, T_b) in itertools.combinations(placed, 2):
            names = frozenset((first, second))
            if np.ptp(np.linalg.inv(T_b) @ T_a, axis=0).max() > 1e-9 and names not in whole.skipped_pairs:
                rests = names <= things.keys()
                longest = max(longest, _judge_pair(sorted(names), a, T_a, b, T_b, rests or names in let_go, rests))
                let_go.discard(names)
        state = dict(zip(state, states[-1], strict=True))
    return longest
