"""A robot in a scene: the engine that adds distances, obstacle frames and markers to the kinematics."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.collision import contacts
from komo_ros.collision.bodies import make_bodies
from komo_ros.collision.contacts import Contact
from komo_ros.collision.depth import PLAY
from komo_ros.collision.distance import Query
from komo_ros.collision.frames import SceneFrames
from komo_ros.collision.geometry.exact import Placed
from komo_ros.collision.geometry.preparation import Pause, no_pause
from komo_ros.collision.members import Members, RobotBodies
from komo_ros.collision.model import CollisionData, CollisionModel, make_data, make_model, with_padding
from komo_ros.collision.proof import TOUCHING
from komo_ros.collision.queries import NearPairs, near_pairs
from komo_ros.collision.reach import EVERYWHERE, HORIZON, in_reach, reach_balls
from komo_ros.collision.rules import NO_RULES, ContactRules, ruled
from komo_ros.collision.scene import Scene, SceneAfterRelease, index_of
from komo_ros.collision.touches import Touch, refusal, survey
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, Records
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.interrupt import Interruptible
from komo_ros.description.model import Robot
from komo_ros.kinematics.chain import place_carriers
from komo_ros.kinematics.engine import FrameStates
from komo_ros.kinematics.kinematics import Kinematics, Limits

__all__ = ["Contact", "RobotBodies", "World"]

_ONE = np.ones((1, 1))
_CLOSE = 1e-3  # metres


class World:
    """The engine for task maps that need distances. Get one from `Planner.world`; use it from one thread.

    Its `model` leaves out what the robot cannot come near, so a verdict must rest on the model of `covering`.
    `pause` is called while a shape is waited for.
    """

    rules = NO_RULES

    def __init__(self, kinematics: Kinematics, robot: RobotBodies, scene: Scene, pause: Pause = no_pause) -> None:
        self.kinematics = kinematics.holding({})  # a copy, which also gets the scene's frames
        self.skeleton, self.scene, self._bare, self.robot_bodies = self.kinematics.skeleton, scene, kinematics, robot
        self.skeleton.mounts = SceneFrames(kinematics.skeleton.mounts, scene)
        self._index, self.pause, self._between = index_of(scene), pause, dict[tuple[str, str], CollisionModel]()
        self._carried = robot.members.holding(self._index.held, self.skeleton.mounts)
        self.released = scene.released if isinstance(scene, SceneAfterRelease) else frozenset()
        # Of each shape on the robot.
        self.link_padding = [self._index.padding.get(name, 0.0) for name in self._carried.names]
        self._arrange(reach_balls(self.skeleton.carriers, robot.travel, self._carried.outlines, self._carried.mounts))

    def __reduce__(self) -> tuple[type["World"], tuple[object, ...]]:
        return World, (self._bare, self.robot_bodies, self.scene)  # a model's addresses mean nothing elsewhere

    def _bodies(self, numbers: Sequence[int], balls: Array) -> tuple[Members, Records]:
        members, links = self._carried.among(self._index, numbers), len(self.robot_bodies.members.names)
        bodies = make_bodies(
            members.shapes, members.outlines, members.mounts, links=links, balls=balls, pause=self.pause
        )
        return members, bodies

    def _arrange(self, balls: Array) -> None:
        """Make the model of the robot and the obstacles that meet the balls."""
        self._members, bodies = self._bodies(in_reach(self._index.outlines, balls).tolist(), balls)
        rows, carried = np.arange(len(self._members.names)), len(self._carried.names)
        rows[carried:] = -1
        sizes.require_at_most(int(bodies["owner"].searchsorted(carried)) * len(bodies), sizes.PAIRS, "pairs of shapes")
        checked = self.robot_bodies.checked(self._members, self._index.allowed)
        self.plain_model = make_model(self.skeleton, bodies, rows, checked)
        self.model = ruled(self.plain_model, self.rules, self.link_padding)
        self._data: CollisionData | None = None
        all_there = len(rows) - carried == len(self._index.fixed) and not self._index.has_complex_shapes
        self._whole: World | None = None
        self._fixed: list[Contact] | None = None
        self._is_whole = all_there or balls is EVERYWHERE

    def _copy(self, **changes: object) -> "World":
        world = object.__new__(World)
        vars(world).update(vars(self), **changes)
        return world

    @property
    def data(self) -> CollisionData:
        """The scratch space of this world's own queries."""
        if self._data is None:
            self._data = make_data(self.model)
        return self._data

    def with_fresh_data(self) -> "World":
        """Return the same world, with scratch space that no query has used."""
        return self._copy(_data=None, _whole=None)

    def under(self, rules: ContactRules) -> "World":
        """Return this world under a request's rules. Its distances are then less the clearance that is required."""
        model = ruled(self.plain_model, rules, self.link_padding)
        return self._copy(rules=rules, model=model, _data=None, _whole=None)

    def within(self, limits: Limits) -> "World":
        """Return this world with narrower limits."""
        kinematics = copy.copy(self.kinematics)
        kinematics.limits = limits
        return self._copy(kinematics=kinematics)

    def without(self, left_out: NDArray[np.bool_]) -> "World":
        """Return this world with some of its model's pairs left out. It must cover all that it is asked about."""
        pairs = with_padding(self.model.pairs, np.where(left_out, -np.inf, self.model.pairs["padding"]))
        model, data = self.model._replace(pairs=pairs), self.data._replace(pairs=pairs)
        return self._copy(model=model, _data=data, _is_whole=True)

    def pairs_of(self, named: Sequence[Contact]) -> NDArray[np.bool_]:
        """Mark the model's pairs that have these names."""
        names, marked = np.array(self._members.names, dtype=object), np.zeros(len(self.model.pairs), bool)
        first, second = (self.model.bodies["owner"][self.model.pairs[side]] for side in "ab")
        for a, b in [*named, *(pair[::-1] for pair in named)]:
            marked |= (names == a)[first] & (names == b)[second]
        return marked

    def is_link(self, name: str) -> bool:
        """Return whether a name is that of a link with a shape."""
        return name in self.robot_bodies.members.names

    def _has_fixed_obstacle(self, pair: Contact) -> bool:
        return any(name in self._index.numbers for name in pair)

    def link_padding_of(self, pair: Contact) -> float:
        """Return the metres that the scene's link padding keeps between a pair."""
        return max(self._index.padding.get(name, 0.0) for name in pair) if self._has_fixed_obstacle(pair) else 0.0

    def clearance_of(self, pair: Contact) -> float:
        """Return the metres that the rules and the link padding require between a pair that moves."""
        return self.rules.required_clearance + self.link_padding_of(pair) if self._has_fixed_obstacle(pair) else 0.0

    @property
    def most_clearance(self) -> float:
        """The most metres that are required of any pair."""
        return self.rules.required_clearance + max(self._index.padding.values(), default=0.0)

    @property
    def allows_touches(self) -> bool:
        """Whether the rules could excuse any pair."""
        return bool(self.rules.escape_depth or (self.rules.resting_depth and (self._index.held or self.released)))

    def covering(self, states: Array | None, distance: float) -> "World":
        """Return a world whose model has all that is within `distance` of the robot, in the box around `states`.

        With no states, that is in any state at all. It is this world, unless the distance is large or a sliding joint
        is well past its limits. Pairs are numbered by the world that is returned.
        """
        low, high = self.robot_bodies.travel
        if self._is_whole or (
            distance + self.most_clearance <= HORIZON
            and (not self.robot_bodies.bounded or (states is not None and ((low <= states) & (states <= high)).all()))
        ):
            return self
        if self._whole is None:
            whole = self._copy()
            World._arrange(whole, EVERYWHERE)
            self._whole = whole
        return self._whole

    @property
    def robot(self) -> Robot:
        """The description."""
        return self.kinematics.robot

    @property
    def joint_names(self) -> tuple[str, ...]:
        """The planned joints."""
        return self.kinematics.joint_names

    @property
    def limits(self) -> Limits:
        """Of the planned joints."""
        return self.kinematics.limits

    def holding(self, values: Mapping[str, float]) -> "World":
        """Return the same robot and scene, with joints outside the group at `values`."""
        return World(self._bare.holding(values), self.robot_bodies, self.scene, self.pause).under(self.rules)

    def frame(self, name: str, q: ArrayLike) -> FrameStates:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.frame(name, q)

    def transform(self, name: str, q: ArrayLike) -> Array:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.transform(name, q)

    def jacobian_derivatives(self, name: str, q: ArrayLike) -> Array:
        """As in `Kinematics`, and also for obstacles and markers."""
        return self.kinematics.jacobian_derivatives(name, q)

    def center_of_mass(self, q: ArrayLike) -> tuple[Array, Array]:
        """As in `Kinematics`."""
        return self.kinematics.center_of_mass(q)

    def inverse_dynamics(self, q: ArrayLike, velocity: ArrayLike, acceleration: ArrayLike) -> tuple[Array, Array]:
        """As in `Kinematics`."""
        return self.kinematics.inverse_dynamics(q, velocity, acceleration)

    def between(self, first: str, second: str) -> CollisionModel:
        """Return a model with only the pairs of these two links or obstacles, even if they may touch or are far."""
        if (first, second) not in self._between:
            for name in (first, second):
                if name not in self._index.numbers and name not in self._carried.names:
                    shaped = {*self._carried.names, *self._index.numbers}
                    raise InvalidInput(unknown("link or obstacle with a shape", name, shaped))
            numbers = [self._index.numbers[name] for name in (first, second) if name in self._index.numbers]
            members, bodies = self._bodies(numbers, EVERYWHERE)
            names = np.array(members.names, dtype=object)
            rows = np.where(names == first, 0, -1)
            checked = (names == second)[None] & (rows < 0)
            self._between[first, second] = make_model(self.skeleton, bodies, rows, checked)
        return self._between[first, second]

    def pair_names(self, index: int) -> Contact:
        pair, owners, names = self.model.pairs[index], self.model.bodies["owner"], self._members.names
        return Contact(names[owners[pair["a"]]], names[owners[pair["b"]]])

    def near(self, q: Array, reach: float, tolerance: float) -> NearPairs:
        """Return the pairs that move and are within `reach` at each row of `q`, as `covering` numbers them."""
        path = self.skeleton.batch(q)
        query = Query(-np.inf, float(reach), float(tolerance), 1e-7, False, 0.0)
        return near_pairs(self.covering(path, reach).data, query, path, np.arange(len(path)), _ONE, False)

    def robot_shapes(self, q: Array) -> list[tuple[str, Placed]]:
        """Return each shape that is part of the robot or held by it, with its link's or object's name."""
        place_carriers(self.skeleton.carriers, self.skeleton.batch(q)[0], self.data.poses[0])
        return [(name, contacts.placed(self.data, self._carried, i)) for i, name in enumerate(self._carried.names)]

    def fcl_objects_to(self, index: int, q: Array, pause: Pause = no_pause) -> bool:
        """Return whether FCL finds a pair in contact at `q`."""
        place_carriers(self.skeleton.carriers, q, self.data.poses[0])
        return contacts.fcl_collides(self.data, self._members, index, pause)

    def touches(self, index: int, pause: Pause = no_pause) -> bool:
        """Decide a pair at the poses of the last query. One whose exact leaves come close needs FCL's word too.

        The leaves go first, which keeps degenerate overlaps away from FCL.
        """
        is_close = contacts.are_within(self.data, index, _CLOSE)
        return (
            (is_close and contacts.are_within(self.data, index, TOUCHING))
            or contacts.is_nested(self.data, index)
            or (is_close and contacts.fcl_collides(self.data, self._members, index, pause))
        )

    def unproven(self, q: Array, reach: float = 2 * TOUCHING) -> list[int]:
        """Return the pairs that move and whose outermost hulls are within `reach` at `q`, the deepest first.

        The world must cover `q`.
        """
        near = self.near(q, reach, np.inf)
        return list(near.pairs[near.distances.argsort()].tolist())

    def contact(self, q: Array, pause: Pause = no_pause, *, at_start: bool = False) -> Contact | None:
        """Return a pair that touches at one configuration, on the true shapes, or None if it is free.

        A pair counts if a planned joint moves one against the other, or carries a held object that is in it.
        Under rules, `q` is judged as the goal of a motion, or as its start.
        """
        if (world := self.covering(states := self.skeleton.batch(q), PLAY)) is not self:
            return world.contact(q, pause, at_start=at_start)
        with Interruptible(pause):
            is_clear = not self.allows_touches and contacts.all_apart(self.data, states[0], _CLOSE)
            touches, refused = ([], None) if is_clear else survey(self, q, at_start, pause)
        if refused:
            return refused
        rest = self.without(self.pairs_of([touch.pair for touch in touches])) if touches else self
        if (index := contacts.first_nested(rest.data)) >= 0:
            return refusal(self, self.pair_names(index), q, at_start)
        return self._badly_held(pause)

    def allowed_touches(self, q: Array, pause: Pause = no_pause, *, at_start: bool = False) -> list[Touch]:
        """Return the pairs that are too near at an end of a motion, but that the rules let be so."""
        if not self.allows_touches:
            return []
        with Interruptible(pause):
            return survey(self.covering(self.skeleton.batch(q), PLAY), q, at_start, pause)[0]

    def _badly_held(self, pause: Pause) -> Contact | None:
        """Look for a carried object that is in a link which it may not touch, and keeps its place in it.

        Objects that one link holds may touch each other.
        """
        held = {o.name for o in self._index.held if self.skeleton.moves(self.skeleton.mounts[o.name].carrier)}
        holders = {obstacle.name: obstacle.link for obstacle in self._index.held}
        pairs = (pair for pair in (self.fixed_contacts(pause) if held else ()) if held.intersection(pair))
        return next((pair for pair in pairs if holders.get(pair.first) != holders.get(pair.second)), None)

    def fixed_contacts(self, pause: Pause = no_pause) -> list[Contact]:
        """Return the pairs that touch though no planned joint moves one against the other."""
        if self._fixed is None:
            place_carriers(self.skeleton.carriers, np.zeros(len(self.joint_names)), self.data.poses[0])
            found, index = dict[Contact, None](), -1
            with Interruptible(pause):
                while (index := contacts.next_fixed_contact(self.data, index)) >= 0:
                    pause()
                    found[self.pair_names(index)] = None
            self._fixed = list(found)
        return self._fixed
