"""Questions about single states: inverse and forward kinematics, and validity."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from komo_ros.collision.scene import Marker, Obstacle, Scene
from komo_ros.common.errors import Failure, Status
from komo_ros.description.shapes import Pose, compose
from komo_ros.planning.base.request import Result
from komo_ros.planning.pipeline.regions import region_ik
from komo_ros.ros.moveit.objects import inverse, objects_in, pose_of
from komo_ros.ros.moveit.records import Code, Constraints, IkQuery, MoveItError
from komo_ros.ros.moveit.request import RequestScene, regions_of, with_moveit_codes
from komo_ros.supervisor.request import ActiveRequest

LINK, IN_WORLD, HELD = range(3)  # the kinds of body in a contact


def _frames_only(scene: RequestScene) -> Scene:
    """Return a scene with the same frames, in which nothing collides."""
    links, given = [link.name for link in scene.planner.robot.links], scene.resolved.request.scene
    markers = [Marker(each.name, each.link or links[0], each.pose) for each in given.obstacles]
    return Scene((), [*markers, *given.markers], list(itertools.combinations(links, 2)))


@with_moveit_codes()
def solve_ik(scene: RequestScene, query: IkQuery, call: ActiveRequest) -> dict[str, float]:
    """Return the whole state that puts the links at their poses, and is quick to reach from the seed."""
    if len(query.poses) > 1 and len(query.links) != len(query.poses):
        raise MoveItError(Code.INVALID_LINK_NAME, f"there are {len(query.poses)} poses for {len(query.links)} link(s)")
    links = [scene.frame(name) for name in query.links or [""]]
    poses = [compose(scene.places.pose(each.header.frame_id), pose_of(each.pose)) for each in query.poses]
    planner, regions, world = scene.planner, regions_of(scene, query.constraints), scene.world
    parameters = planner.parameters.updated(scene.request(seconds=query.seconds).parameters, "request")
    if not query.avoid_collisions:
        world = planner.world(_frames_only(scene), world.kinematic_tree.locked)
    try:
        q = region_ik(world, parameters, scene.q, list(zip(links, poses, strict=False)), regions, call.event)
    except Failure as error:
        raise error if error.status == Status.CANCELLED else MoveItError(Code.NO_IK_SOLUTION, str(error)) from None
    return scene.start | dict(zip(planner.joint_names, q.tolist(), strict=True))


def solve_fk(scene: RequestScene, links: Sequence[str], frame: str) -> list[Pose]:
    """Return the poses of links, objects or subframes in a frame."""
    if not all(links) or not links:
        raise MoveItError(Code.INVALID_LINK_NAME, "fk_link_names must name one or more links")
    back = inverse(scene.places.pose(frame))
    return [compose(back, scene.places.pose(scene.frame(link))) for link in links]


class Validity(NamedTuple):
    """Whether a state is valid; two bodies in contact, with their kinds; and each constraint's verdict and distance."""

    result: Result
    contact: list[tuple[str, int]]
    verdicts: list[tuple[bool, float]]


def validity(scene: RequestScene, whole: RequestScene, constraints: Constraints) -> Validity:
    """Check the contacts of a group. Constraints may be on any joint, so they are judged on the `whole` robot."""
    regions, result = (
        regions_of(whole, constraints),
        scene.planner.check_state(scene.start, scene.resolved.request.scene),
    )
    weights = [each.weight if each.weight > 0 else 1.0 for kind in constraints[:3] for each in kind]  # type: ignore[attr-defined]
    verdicts = [
        (region.excess(whole.world, whole.q) <= 0, weight * region.distance(whole.world, whole.q))
        for region, weight in zip(regions, weights, strict=True)
    ]
    if result.success and (missed := [r.name for r, (holds, _) in zip(regions, verdicts, strict=True) if not holds]):
        result = Result(status=Status.NO_SOLUTION, message=f"the state is outside the constraint on the {missed[0]}")
    owners = {part.name: (name, part) for name, parts in objects_in(scene.things).items() for part in parts}
    contact = []
    for name in result.contact or ():
        name, thing = owners.get(name, (name, scene.things.get(name)))
        contact.append((name, (HELD if thing.link else IN_WORLD) if isinstance(thing, Obstacle) else LINK))
    return Validity(result, contact, verdicts)
