"""A robot in a scene: the engine that adds distances, obstacle frames and markers to the kinematics."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from komo_ros.collision import contacts
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.contacts import Contact
from komo_ros.collision.culling import EVERYWHERE, HORIZON, in_reach, reach_balls
from komo_ros.collision.distance import DistanceRequest
from komo_ros.collision.geometries import GeometrySet, RobotGeometry, make_geometries
from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.model import (
    NO_RULES,
    CollisionData,
    CollisionModel,
    ContactRules,
    make_data,
    make_model,
    ruled,
    with_padding,
)
from komo_ros.collision.near_pairs import NearPairs, near_pairs
from komo_ros.collision.penetration import SEPARATION_GAP, AllowedContact, refusal, survey
from komo_ros.collision.scene import Scene, SceneAfterRelease, SceneFrames, index_of
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, Records
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Robot
from komo_ros.jit.interrupt import Interruptible
from komo_ros.kinematics.forward import forward_kinematics
from komo_ros.kinematics.kinematics import FrameStates, Kinematics, Limits

_ONE = np.ones((1, 1))
_CLOSE = 1e-3  # metres


class CollisionWorld:
    """The engine for task maps that need distances. Get one from `Planner.world`; use it from one thread.

    Its `model` leaves out what the robot cannot come near, so a verdict must rest on the model of `unculled_for`.
    `check_cancel` is called while a shape is waited for.
    """

    rules = NO_RULES

    def __init__(
        self, kinematics: Kinematics, robot: RobotGeometry, scene: Scene, check_cancel: CancelCheck = never_cancelled
    ) -> None:
        self.kinematics = kinematics.holding({})  # a copy, which also gets the scene's frames
        self.kinematic_tree, self.scene, self._bare, self.robot_geometry = (
            self.kinematics.kinematic_tree,
            scene,
            kinematics,
            robot,
        )
        self.kinematic_tree.placements = SceneFrames(kinematics.kinematic_tree.placements, scene)
        self._index, self.check_cancel, self._between = (
            index_of(scene),
            check_cancel,
            dict[tuple[str, str], CollisionModel](),
        )
        self._carried = robot.members.holding(self._index.held, self.kinematic_tree.placements)
        self.released = scene.released if isinstance(scene, SceneAfterRelease) else frozenset()
        # Of each shape on the robot.
        self.link_padding = [self._index.padding.get(name, 0.0) for name in self._carried.names]
        self._arrange(
            reach_balls(self.kinematic_tree.bodies, robot.travel, self._carried.outlines, self._carried.placements)
        )

    def __reduce__(self) -> tuple[type["CollisionWorld"], tuple[object, ...]]:
        return CollisionWorld, (
            self._bare,
            self.robot_geometry,
            self.scene,
        )  # a model's addresses mean nothing elsewhere

    def _geometries(self, numbers: Sequence[int], balls: Array) -> tuple[GeometrySet, Records]:
        members, links = self._carried.among(self._index, numbers), len(self.robot_geometry.members.names)
        geometries = make_geometries(
            members.shapes,
            members.outlines,
            members.placements,
            links=links,
            balls=balls,
            check_cancel=self.check_cancel,
        )
        return members, geometries

    def _arrange(self, balls: Array) -> None:
        """Make the model of the robot and the obstacles that meet the balls."""
        self._members, geometries = self._geometries(in_reach(self._index.outlines, balls).tolist(), balls)
        rows, carried = np.arange(len(self._members.names)), len(self._carried.names)
        rows[carried:] = -1
        sizes.require_at_most(
            int(geometries["owner"].searchsorted(carried)) * len(geometries), sizes.PAIRS, "pairs of shapes"
        )
        checked = self.robot_geometry.checked(self._members, self._index.allowed)
        self.plain_model = make_model(self.kinematic_tree, geometries, rows, checked)
        self.model = ruled(self.plain_model, self.rules, self.link_padding)
        self._data: CollisionData | None = None
        all_there = len(rows) - carried == len(self._index.fixed) and not self._index.has_complex_shapes
        self._whole: CollisionWorld | None = None
        self._fixed: list[Contact] | None = None
        self._is_whole = all_there or balls is EVERYWHERE

    def _copy(self, **changes: object) -> "CollisionWorld":
        world = object.__new__(CollisionWorld)
        vars(world).update(vars(self), **changes)
        return world

    @property
    def data(self) -> CollisionData:
        """The scratch space of this world's own queries."""
        if self._data is None:
            self._data = make_data(self.model)
        return self._data

    def with_fresh_data(self) -> "CollisionWorld":
        """Return the same world, with scratch space that no query has used."""
        return self._copy(_data=None, _whole=None)

    def with_rules(self, rules: ContactRules) -> "CollisionWorld":
        """Return this world under a request's rules. Its distances are then less the clearance that is required."""
        model = ruled(self.plain_model, rules, self.link_padding)
        return self._copy(rules=rules, model=model, _data=None, _whole=None)

    def within(self, limits: Limits) -> "CollisionWorld":
        """Return this world with narrower limits."""
        kinematics = copy.copy(self.kinematics)
        kinematics.limits = limits
        return self._copy(kinematics=kinematics)

    def without(self, left_out: NDArray[np.bool_]) -> "CollisionWorld":
        """Return this world with some of its model's pairs left out. It must cover all that it is asked about."""
        pairs = with_padding(self.model.pairs, np.where(left_out, -np.inf, self.model.pairs["padding"]))
        model, data = self.model._replace(pairs=pairs), self.data._replace(pairs=pairs)
        return self._copy(model=model, _data=data, _is_whole=True)

    def pairs_of(self, named: Sequence[Contact]) -> NDArray[np.bool_]:
        """Mark the model's pairs that have these names."""
        names, marked = np.array(self._members.names, dtype=object), np.zeros(len(self.model.pairs), bool)
        first, second = (self.model.geometries["owner"][self.model.pairs[side]] for side in "ab")
        for a, b in [*named, *(pair[::-1] for pair in named)]:
            marked |= (names == a)[first] & (names == b)[second]
        return marked

    def is_link(self, name: str) -> bool:
        """Return whether a name is that of a link with a shape."""
        return name in self.robot_geometry.members.names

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

    def unculled_for(self, states: Array | None, distance: float) -> "CollisionWorld":
        """Return a world whose model has all that is within `distance` of the robot, in the box around `states`.

        With no states, that is in any state at all. It is this world, unless the distance is large or a sliding joint
        is well past its limits. Pairs are numbered by the world that is returned.
        """
        low, high = self.robot_geometry.travel
        if self._is_whole or (
            distance + self.most_clearance <= HORIZON
            and (not self.robot_geometry.bounded or (states is not None and ((low <= states) & (states <= high)).all()))
        ):
            return self
        if self._whole is None:
            whole = self._copy()
            CollisionWorld._arrange(whole, EVERYWHERE)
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

    def holding(self, values: Mapping[str, float]) -> "CollisionWorld":
        """Return the same robot and scene, with joints outside the group at `values`."""
        return CollisionWorld(
            self._bare.holding(values), self.robot_geometry, self.scene, self.check_cancel
        ).with_rules(self.rules)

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

    def pair_model(self, first: str, second: str) -> CollisionModel:
        """Return a model with only the pairs of these two links or obstacles, even if they may touch or are far."""
        if (first, second) not in self._between:
            for name in (first, second):
                if name not in self._index.numbers and name not in self._carried.names:
                    shaped = {*self._carried.names, *self._index.numbers}
                    raise InvalidInput(unknown("link or obstacle with a shape", name, shaped))
            numbers = [self._index.numbers[name] for name in (first, second) if name in self._index.numbers]
            members, geometries = self._geometries(numbers, EVERYWHERE)
            names = np.array(members.names, dtype=object)
            rows = np.where(names == first, 0, -1)
            checked = (names == second)[None] & (rows < 0)
            self._between[first, second] = make_model(self.kinematic_tree, geometries, rows, checked)
        return self._between[first, second]

    def pair_names(self, index: int) -> Contact:
        pair, owners, names = self.model.pairs[index], self.model.geometries["owner"], self._members.names
        return Contact(names[owners[pair["a"]]], names[owners[pair["b"]]])

    def near(self, q: Array, reach: float, tolerance: float) -> NearPairs:
        """Return the pairs that move and are within `reach` at each row of `q`, as `unculled_for` numbers them."""
        path = self.kinematic_tree.batch(q)
        query = DistanceRequest(-np.inf, float(reach), float(tolerance), 1e-7, False, 0.0)
        return near_pairs(self.unculled_for(path, reach).data, query, path, np.arange(len(path)), _ONE, False)

    def robot_shapes(self, q: Array) -> list[tuple[str, Placed]]:
        """Return each shape that is part of the robot or held by it, with its link's or object's name."""
        forward_kinematics(self.kinematic_tree.bodies, self.kinematic_tree.batch(q)[0], self.data.poses[0])
        return [(name, contacts.placed(self.data, self._carried, i)) for i, name in enumerate(self._carried.names)]

    def fcl_objects_to(self, index: int, q: Array, check_cancel: CancelCheck = never_cancelled) -> bool:
        """Return whether FCL finds a pair in contact at `q`."""
        forward_kinematics(self.kinematic_tree.bodies, q, self.data.poses[0])
        return contacts.fcl_collides(self.data, self._members, index, check_cancel)

    def touches(self, index: int, check_cancel: CancelCheck = never_cancelled) -> bool:
        """Decide a pair at the poses of the last query. One whose exact leaves come close needs FCL's word too.

        The leaves go first, which keeps degenerate overlaps away from FCL.
        """
        is_close = contacts.are_within(self.data, index, _CLOSE)
        return (
            (is_close and contacts.are_within(self.data, index, TOUCHING))
            or contacts.is_nested(self.data, index)
            or (is_close and contacts.fcl_collides(self.data, self._members, index, check_cancel))
        )

    def unproven(self, q: Array, reach: float = 2 * TOUCHING) -> list[int]:
        """Return the pairs that move and whose outermost hulls are within `reach` at `q`, the deepest first.

        The world must cover `q`.
        """
        near = self.near(q, reach, np.inf)
        return list(near.pairs[near.distances.argsort()].tolist())

    def contact(
        self, q: Array, check_cancel: CancelCheck = never_cancelled, *, at_start: bool = False
    ) -> Contact | None:
        """Return a pair that touches at one configuration, on the true shapes, or None if it is free.

        A pair counts if a planned joint moves one against the other, or carries a held object that is in it.
        Under rules, `q` is judged as the goal of a motion, or as its start.
        """
        if (world := self.unculled_for(states := self.kinematic_tree.batch(q), SEPARATION_GAP)) is not self:
            return world.contact(q, check_cancel, at_start=at_start)
        with Interruptible(check_cancel):
            is_clear = not self.allows_touches and contacts.all_apart(self.data, states[0], _CLOSE)
            touches, refused = ([], None) if is_clear else survey(self, q, at_start, check_cancel)
        if refused:
            return refused
        rest = self.without(self.pairs_of([touch.pair for touch in touches])) if touches else self
        if (index := contacts.first_nested(rest.data)) >= 0:
            return refusal(self, self.pair_names(index), q, at_start)
        return self._badly_held(check_cancel)

    def allowed_touches(
        self, q: Array, check_cancel: CancelCheck = never_cancelled, *, at_start: bool = False
    ) -> list[AllowedContact]:
        """Return the pairs that are too near at an end of a motion, but that the rules let be so."""
        if not self.allows_touches:
            return []
        with Interruptible(check_cancel):
            return survey(self.unculled_for(self.kinematic_tree.batch(q), SEPARATION_GAP), q, at_start, check_cancel)[0]

    def _badly_held(self, check_cancel: CancelCheck) -> Contact | None:
        """Look for a carried object that is in a link which it may not touch, and keeps its place in it.

        Objects that one link holds may touch each other.
        """
        held = {
            o.name for o in self._index.held if self.kinematic_tree.moves(self.kinematic_tree.placements[o.name].body)
        }
        holders = {obstacle.name: obstacle.link for obstacle in self._index.held}
        pairs = (pair for pair in (self.fixed_contacts(check_cancel) if held else ()) if held.intersection(pair))
        return next((pair for pair in pairs if holders.get(pair.first) != holders.get(pair.second)), None)

    def fixed_contacts(self, check_cancel: CancelCheck = never_cancelled) -> list[Contact]:
        """Return the pairs that touch though no planned joint moves one against the other."""
        if self._fixed is None:
            forward_kinematics(self.kinematic_tree.bodies, np.zeros(len(self.joint_names)), self.data.poses[0])
            found, index = dict[Contact, None](), -1
            with Interruptible(check_cancel):
                while (index := contacts.next_fixed_contact(self.data, index)) >= 0:
                    check_cancel()
                    found[self.pair_names(index)] = None
            self._fixed = list(found)
        return self._fixed
