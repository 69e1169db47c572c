"""Questions about single states: inverse and forward kinematics, and validity."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.description.pose import Pose, compose
from komo_ros.description.shapes import Sphere
from komo_ros.motion.region_maps import PointWithin, Region, Solid, TurnWithin
from komo_ros.planning.goal_kinds import PoseGoal
from komo_ros.planning.goals.inverse import FINEST, tight_tolerances
from komo_ros.planning.goals.pose_goal import pose_destination
from komo_ros.planning.job import Job, make_job, rules_of
from komo_ros.planning.request import Result
from komo_ros.planning.seeds.waypoints import Waypoints
from komo_ros.planning.watch import OutOfTime, Watch
from komo_ros.ros.moveit.codes import Code, Refusal
from komo_ros.ros.moveit.objects import objects_in
from komo_ros.ros.moveit.records import Bands, IkQuery
from komo_ros.ros.moveit.regions import END, planned, regions_of
from komo_ros.ros.moveit.situation import Situation
from komo_ros.ros.moveit.solids import inverse, pose_of
from komo_ros.ros.runtime.calls import Call

_STEPS = 4
LINK, IN_WORLD, HELD = range(3)  # the kinds of body in a contact


def _frames_only(here: Situation) -> Scene:
    """Return a scene with the same frames, in which nothing collides."""
    links, scene = [link.name for link in here.planner.robot.links], here.posed.request.scene
    markers = [Marker(each.name, each.link or links[0], each.pose) for each in scene.obstacles]
    return Scene((), [*markers, *scene.markers], list(itertools.combinations(links, 2)))


def _job(here: Situation, query: IkQuery, call: Call) -> Job:
    """A seed is no start: it may be in collision, or past a limit."""
    planner, watch, request = here.planner, Watch(call.event), here.request(seconds=query.seconds)
    parameters, limits = planner.parameters.updated(request.parameters, "request"), here.world.limits
    empty = planner.world(_frames_only(here), here.world.skeleton.held)
    job = make_job(empty, np.clip(here.q, limits.lower, limits.upper), request, parameters, watch)
    watch.deadline = watch.elapsed() + parameters.deadline
    if not query.avoid_collisions:
        return job
    return replace(job, world=here.world.under(rules_of(parameters)).covering(None, np.inf))


def _within(job: Job, regions: Sequence[Region], first: Array) -> Array:
    """Return a free state within all regions, near to `first`."""
    waypoints = Waypoints(job, [region.task(END) for region in regions], _STEPS)
    while True:
        job.watch.check()
        for q in waypoints.states(_STEPS - 1, first, FINEST):
            if not job.world.contact(q):
                return np.asarray(q)


def solve_ik(here: Situation, query: IkQuery, call: Call) -> dict[str, float]:
    """Return the whole state that puts the links at their poses, and is quick to reach from the seed."""
    if len(query.poses) > 1 and len(query.links) != len(query.poses):
        raise Refusal(Code.INVALID_LINK_NAME, f"there are {len(query.poses)} poses for {len(query.links)} link(s)")
    links = [here.frame(name) for name in query.links or [""]]
    poses = [compose(here.places.pose(each.header.frame_id), pose_of(each.pose)) for each in query.poses]
    regions, job = planned(here, regions_of(here, query.bands)), _job(here, query, call)
    try:
        q = pose_destination(job, PoseGoal(links[0], poses[0])).goal_set(job).quickest()
        if len(poses) > 1 or any(region.excess(job.world, q) > 0 for region in regions):
            metres, radians = tight_tolerances(job)
            for link, T in zip(links, (pose.matrix for pose in poses), strict=False):
                regions.append(PointWithin(link, (0, 0, 0), [Solid(Sphere(metres), T)], None))
                regions.append(TurnWithin(link, T[:3, :3], [radians / 2] * 3, np.eye(3), None))
            q = _within(job, regions, q)
    except OutOfTime:
        raise Refusal(Code.NO_IK_SOLUTION, f"no solution was found in {job.parameters.deadline:g} s") from None
    except Failure as error:
        raise error if error.status == Status.CANCELLED else Refusal(Code.NO_IK_SOLUTION, str(error)) from None
    return here.start | job.by_name(q)


def solve_fk(here: Situation, links: Sequence[str], frame: str) -> list[Pose]:
    """Return the poses of links, objects or subframes in a frame."""
    if not all(links) or not links:
        raise Refusal(Code.INVALID_LINK_NAME, "fk_link_names must name one or more links")
    back = inverse(here.places.pose(frame))
    return [compose(back, here.places.pose(here.frame(link))) for link in links]


class Validity(NamedTuple):
    """Whether a state is valid; two bodies in contact, with their kinds; and each constraint's verdict and distance."""

    result: Result
    contact: list[tuple[str, int]]
    verdicts: list[tuple[bool, float]]


def validity(here: Situation, whole: Situation, bands: Bands) -> Validity:
    """Check the contacts of a group. Constraints may be on any joint, so they are judged on the `whole` robot."""
    scene, regions = here.posed.request.scene, regions_of(whole, bands)
    result = here.planner.check_state(here.start, scene)
    weights = [band.weight if band.weight > 0 else 1.0 for kind in bands[:3] for band in kind]  # type: ignore[attr-defined]
    verdicts = [
        (region.excess(whole.world, whole.q) <= 0, weight * region.distance(whole.world, whole.q))
        for region, weight in zip(regions, weights, strict=True)
    ]
    if result.success and (missed := [r.name for r, (holds, _) in zip(regions, verdicts, strict=True) if not holds]):
        result = Result(status=Status.NO_SOLUTION, message=f"the state is outside the constraint on the {missed[0]}")
    owners = {part.name: (name, part) for name, parts in objects_in(here.things).items() for part in parts}
    contact = []
    for name in result.contact or ():
        name, thing = owners.get(name, (name, here.things.get(name)))
        contact.append((name, (HELD if thing.link else IN_WORLD) if isinstance(thing, Obstacle) else LINK))
    return Validity(result, contact, verdicts)
