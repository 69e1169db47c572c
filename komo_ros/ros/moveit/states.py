"""Questions about single states: inverse and forward kinematics, and validity."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Failure, Status
from komo_ros.description.shapes import Pose, Sphere, compose
from komo_ros.planning.base.context import PlanningContext, RequestClock, Timeout, make_context, rules_of
from komo_ros.planning.base.request import PoseGoal, Result
from komo_ros.planning.goals.pose_goal import resolve_pose_goal
from komo_ros.planning.goals.pose_ik import FINEST, tight_tolerances
from komo_ros.planning.search.waypoints import Waypoints
from komo_ros.ros.base.workers import ActiveRequest
from komo_ros.ros.moveit.objects import inverse, objects_in, pose_of
from komo_ros.ros.moveit.records import Code, Constraints, IkQuery, MoveItError
from komo_ros.ros.moveit.request import END, RequestScene, planned, regions_of
from komo_ros.tasks.regions import OrientationRegion, PositionRegion, Region, Volume

_STEPS = 4
LINK, IN_WORLD, HELD = range(3)  # the kinds of body in a contact


def _frames_only(here: RequestScene) -> Scene:
    """Return a scene with the same frames, in which nothing collides."""
    links, scene = [link.name for link in here.planner.robot.links], here.posed.request.scene
    markers = [Marker(each.name, each.link or links[0], each.pose) for each in scene.obstacles]
    return Scene((), [*markers, *scene.markers], list(itertools.combinations(links, 2)))


def _context(here: RequestScene, query: IkQuery, call: ActiveRequest) -> PlanningContext:
    """A seed is no start: it may be in collision, or past a limit."""
    planner, clock, request = here.planner, RequestClock(call.event), here.request(seconds=query.seconds)
    parameters, limits = planner.parameters.updated(request.parameters, "request"), here.world.limits
    empty = planner.world(_frames_only(here), here.world.kinematic_tree.locked)
    context = make_context(empty, np.clip(here.q, limits.lower, limits.upper), request, parameters, clock)
    clock.deadline = clock.elapsed() + parameters.deadline
    if not query.avoid_collisions:
        return context
    return replace(context, world=here.world.with_rules(rules_of(parameters)).unculled_for(None, np.inf))


def _within(context: PlanningContext, regions: Sequence[Region], first: Array) -> Array:
    """Return a free state within all regions, near to `first`."""
    waypoints = Waypoints(context, [region.task(END) for region in regions], _STEPS)
    while True:
        context.clock.check()
        for q in waypoints.states(_STEPS - 1, first, FINEST):
            if not context.world.contact(q):
                return np.asarray(q)


def solve_ik(here: RequestScene, query: IkQuery, call: ActiveRequest) -> dict[str, float]:
    """Return the whole state that puts the links at their poses, and is quick to reach from the seed."""
    if len(query.poses) > 1 and len(query.links) != len(query.poses):
        raise MoveItError(Code.INVALID_LINK_NAME, f"there are {len(query.poses)} poses for {len(query.links)} link(s)")
    links = [here.frame(name) for name in query.links or [""]]
    poses = [compose(here.places.pose(each.header.frame_id), pose_of(each.pose)) for each in query.poses]
    regions, context = planned(here, regions_of(here, query.bands)), _context(here, query, call)
    try:
        q = resolve_pose_goal(context, PoseGoal(links[0], poses[0])).goal_set(context).quickest()
        if len(poses) > 1 or any(region.excess(context.world, q) > 0 for region in regions):
            metres, radians = tight_tolerances(context)
            for link, T in zip(links, (pose.matrix for pose in poses), strict=False):
                regions.append(PositionRegion(link, (0, 0, 0), [Volume(Sphere(metres), T)], None))
                regions.append(OrientationRegion(link, T[:3, :3], [radians / 2] * 3, np.eye(3), None))
            q = _within(context, regions, q)
    except Timeout:
        raise MoveItError(Code.NO_IK_SOLUTION, f"no solution was found in {context.parameters.deadline:g} s") from None
    except Failure as error:
        raise error if error.status == Status.CANCELLED else MoveItError(Code.NO_IK_SOLUTION, str(error)) from None
    return here.start | context.by_name(q)


def solve_fk(here: RequestScene, links: Sequence[str], frame: str) -> list[Pose]:
    """Return the poses of links, objects or subframes in a frame."""
    if not all(links) or not links:
        raise MoveItError(Code.INVALID_LINK_NAME, "fk_link_names must name one or more links")
    back = inverse(here.places.pose(frame))
    return [compose(back, here.places.pose(here.frame(link))) for link in links]


class Validity(NamedTuple):
    """Whether a state is valid; two bodies in contact, with their kinds; and each constraint's verdict and distance."""

    result: Result
    contact: list[tuple[str, int]]
    verdicts: list[tuple[bool, float]]


def validity(here: RequestScene, whole: RequestScene, bands: Constraints) -> Validity:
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
