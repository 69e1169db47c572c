"""The scene and the start as one request has them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from komo_ros.collision.scene import Scene
from komo_ros.collision.world import World
from komo_ros.common.arrays import Array
from komo_ros.common.errors import InvalidInput
from komo_ros.planning.job import split_values
from komo_ros.planning.planner import Planner
from komo_ros.planning.request import Request
from komo_ros.ros.moveit.cell import Cell, Places
from komo_ros.ros.moveit.codes import Code, Refusal
from komo_ros.ros.moveit.edit import Edit
from komo_ros.ros.moveit.objects import Things, settled
from komo_ros.ros.moveit.records import SceneChange, State
from komo_ros.ros.moveit.terms import Terms, pair
from komo_ros.ros.posed import Posed
from komo_ros.ros.scene.edit import scene_of, things_of


@dataclass(frozen=True)
class Situation:
    """`posed` has the start and the scene, but no goal. `world` is that scene, for the frames that it has."""

    cell: Cell
    posed: Posed
    start: dict[str, float]
    things: Things
    places: Places
    world: World

    @property
    def planner(self) -> Planner:
        """Of the request's group."""
        return self.posed.planner

    @property
    def q(self) -> Array:
        """The planned joints at the start."""
        return np.array([self.start[name] for name in self.planner.joint_names])

    @property
    def held(self) -> dict[str, float]:
        """The other joints."""
        return {name: value for name, value in self.start.items() if name not in self.planner.joint_names}

    def frame(self, name: str) -> str:
        """Return a link, an object or a subframe. No name is the group's last link."""
        name = name or self.cell.tip(self.planner)
        try:
            self.world.skeleton.mount(name)
        except InvalidInput as error:
            raise Refusal(Code.INVALID_LINK_NAME, str(error)) from None
        return name

    def request(self, velocity: float = 0.0, acceleration: float = 0.0, seconds: float = 0.0) -> Request:
        """Return the request with scalings and a deadline. As in MoveIt, one outside its range counts as not given."""
        if np.isnan([velocity, acceleration, seconds]).any():
            raise InvalidInput("the scaling factors and the planning time must be numbers")
        scalings = {"velocity_scaling": velocity, "acceleration_scaling": acceleration}
        parameters: dict[str, object] = {name: value for name, value in scalings.items() if 0 < value <= 1}
        parameters |= {"deadline": min(max(seconds, 0.001), 3600.0)} if seconds > 0 else {}
        return replace(self.posed.request, parameters=self.cell.with_headroom(parameters))


def _overlaid(live: Scene, before: Scene, edit: Edit, links: Mapping[str, object]) -> Scene:
    """Return the node's scene as it is now, with what a request changed in the one `before`."""
    old, had = things_of(before), {pair(*each) for each in before.allowed}
    things, allowed = edit.things, edit.allowed
    kept = {name: thing for name, thing in things_of(live).items() if name in things or name not in old}
    kept = settled(kept | {name: thing for name, thing in things.items() if thing is not old.get(name)}, links)
    pairs = ({pair(*each) for each in live.allowed} - (had - allowed)) | (allowed - had)
    known = [names for names in pairs if all(name in kept or name in links for name in names)]
    return scene_of(kept, known, {**live.link_padding, **edit.padding})


def situation(
    cell: Cell, planner: Planner, snapshot: tuple[Scene, Terms], start: State, diff: SceneChange | None = None
) -> Situation:
    """Apply a request's diff and its start state to a snapshot. What the robot holds stays held unless removed."""
    (scene, terms), links = snapshot, planner.kinematics.skeleton.mounts
    given = cell.joints(planner, diff.state) if diff else {}
    given |= cell.joints(planner, start)
    state = cell.completed(planner, given)
    split_values(planner.kinematics, state, "the start")
    things, edit = things_of(scene), None
    if start.grips or diff:
        edit = Edit(cell, things, scene.allowed, terms, state)
        if diff:
            edit.apply(diff._replace(is_diff=True, state=diff.state._replace(is_diff=True)))
        edit.apply(SceneChange(state=start), is_start=True)
        things, terms = edit.things, edit.terms

    def view(live: Scene) -> Scene:
        return _overlaid(live, scene, edit, links) if edit else live

    posed = Posed(planner, Request(state, scene=view(scene)), (), view=view)
    held = {name: value for name, value in state.items() if name in planner.kinematics.skeleton.held}
    places = Places(cell, things, terms.fixed_frames, lambda: state)
    return Situation(cell, posed, state, things, places, planner.world(posed.request.scene, held))
