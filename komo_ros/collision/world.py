"""A robot in a scene: the engine that adds distances, obstacle frames and markers to the kinematics."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from komo_ros.collision import contacts
from komo_ros.collision.ccd import TOUCHING
from komo_ros.collision.contacts import Contact
from komo_ros.collision.distance import DistanceRequest, NearPairs, near_pairs_at
from komo_ros.collision.geometries import EVERYWHERE, HORIZON, GeometrySet, RobotGeometry, in_reach
from komo_ros.collision.geometry.bvh_cache import CancelCheck, never_cancelled
from komo_ros.collision.geometry.fcl import Placed
from komo_ros.collision.model import (
    NO_RULES,
    CollisionData,
    CollisionModel,
    ContactRules,
    make_data,
    make_model,
    padded_by_rules,
    with_padding,
)
from komo_ros.collision.penetration import SEPARATION_GAP, AllowedContact, classify_contacts, disallowed_contact
from komo_ros.collision.scene import Scene, SceneAfterRelease, SceneFrames, index_of
from komo_ros.common import sizes
from komo_ros.common.arrays import Array, Records
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Inertia
from komo_ros.description.shapes import mass_distribution
from komo_ros.jit.interrupt import Interruptible
from komo_ros.kinematics.kinematics import Kinematics, Limits
from komo_ros.kinematics.tree import add_mass, forward_kinematics

_CLOSE = 1e-3  # metres within which FCL is asked too


class CollisionWorld(Kinematics):
    """The engine for task maps that need distances. Get one from `Planner.world`; use it from one thread.

    Its frames include the obstacles and markers. Its `model` leaves out what the robot cannot come near, so a proof
    must rest on the model of `unculled_for`. `check_cancel` is called while the tree of a mesh or cloud is waited for.
    """

    rules = NO_RULES

    def __init__(
        self, kinematics: Kinematics, robot: RobotGeometry, scene: Scene, check_cancel: CancelCheck = never_cancelled
    ) -> None:
        self.kinematics = kinematics.holding({})  # a copy, which also gets the scene's frames
        vars(self).update(vars(self.kinematics))
        tree = self.kinematic_tree
        tree.placements = SceneFrames(kinematics.kinematic_tree.placements, scene)
        self.scene, self.robot_geometry, self.check_cancel = scene, robot, check_cancel
        self._bare, self._index = kinematics, index_of(scene)
        self.loads = [obstacle for obstacle in self._index.held if obstacle.mass]
        tree.masses = tree.masses.copy() if self.loads else tree.masses
        for load in self.loads:
            center, tensor = mass_distribution(load.shape)
            center = center if load.center_of_mass is None else np.array(load.center_of_mass)
            add_mass(tree.masses, tree.placements[load.name], Inertia(load.mass, center, load.mass * tensor))
        self._pair_models: dict[tuple[str, str], CollisionModel] = {}
        self._carried, reach = robot.holding(self._index.held, tree)  # the shapes on the robot
        self.link_padding = [self._index.padding.get(name, 0.0) for name in self._carried.names]
        self.released = scene.released if isinstance(scene, SceneAfterRelease) else frozenset()
        self._arrange(reach)

    def __reduce__(self) -> tuple[type["CollisionWorld"], tuple[object, ...]]:
        """Leave the model out, whose addresses mean nothing in another process."""
        return CollisionWorld, (self._bare, self.robot_geometry, self.scene)

    def _geometries(self, numbers: Sequence[int], spheres: Array) -> tuple[GeometrySet, Records]:
        fixed, bounds = self._index.fixed, self._index.fixed_bounds
        shapes = self._carried.plus([fixed[i] for i in numbers], [bounds[i] for i in numbers], self._carried.bodies)
        links = self.robot_geometry.link_trees(self.check_cancel)
        return shapes, shapes.geometries(len(links), spheres, self.check_cancel, links)

    def _arrange(self, spheres: Array) -> None:
        """Make the model of the robot and of the obstacles that meet the spheres."""
        self._shapes, geometries = self._geometries(in_reach(self._index.bounds, spheres).tolist(), spheres)
        rows, carried = np.arange(len(self._shapes.names)), len(self._carried.names)
        rows[carried:] = -1
        on_robot = int(geometries["owner"].searchsorted(carried))
        sizes.require_at_most(on_robot * len(geometries), sizes.PAIRS, "pairs of shapes")
        checked = self.robot_geometry.checked(self._shapes, self._index.allowed)
        self.plain_model = make_model(self.kinematic_tree, geometries, rows, checked)
        self.model = padded_by_rules(self.plain_model, self.rules, self.link_padding)
        self._data: CollisionData | None = None
        all_there = len(rows) - carried == len(self._index.fixed) and not self._index.has_complex_shapes
        self._unculled: CollisionWorld | None = None
        self._fixed: list[Contact] | None = None
        self._is_unculled = all_there or spheres is EVERYWHERE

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
        return self._copy(_data=None, _unculled=None)

    def with_rules(self, rules: ContactRules) -> "CollisionWorld":
        """Return this world under a request's rules. Its distances are then less the clearance that is required."""
        model = padded_by_rules(self.plain_model, rules, self.link_padding)
        return self._copy(rules=rules, model=model, _data=None, _unculled=None)

    def within(self, limits: Limits) -> "CollisionWorld":
        """Return this world with narrower limits."""
        kinematics = copy.copy(self.kinematics)
        kinematics.limits = limits
        return self._copy(kinematics=kinematics, limits=limits)

    def without(self, left_out: NDArray[np.bool_]) -> "CollisionWorld":
        """Return this world with some pairs left out. It must be unculled for all that it will be asked about."""
        pairs = with_padding(self.model.pairs, np.where(left_out, -np.inf, self.model.pairs["padding"]))
        model, data = self.model._replace(pairs=pairs), self.data._replace(pairs=pairs)
        return self._copy(model=model, _data=data, _is_unculled=True)

    def pairs_of(self, named: Sequence[Contact]) -> NDArray[np.bool_]:
        """Mark the model's pairs that have these names."""
        names, marked = np.array(self._shapes.names, dtype=object), np.zeros(len(self.model.pairs), bool)
        first, second = self.model.shape_numbers()
        for a, b in [*named, *(pair[::-1] for pair in named)]:
            marked |= (names == a)[first] & (names == b)[second]
        return marked

    def is_link(self, name: str) -> bool:
        """Return whether a name is that of a link with a shape."""
        return name in self.robot_geometry.links.names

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
    def allows_contacts(self) -> bool:
        """Whether the rules could allow any contact at the start or the goal of a motion."""
        return bool(self.rules.escape_depth or (self.rules.resting_depth and (self._index.held or self.released)))

    def unculled_for(self, states: Array | None, distance: float) -> "CollisionWorld":
        """Return a world whose model has all that is within `distance` of the robot, in the box around `states`.

        With no states, that is in any state at all. It is this world, unless the distance is large or a prismatic
        joint is well past its limits. Pairs are numbered by the world that is returned.
        """
        if self._is_unculled or (distance + self.most_clearance <= HORIZON and self.robot_geometry.allows_for(states)):
            return self
        if self._unculled is None:
            unculled = self._copy()
            CollisionWorld._arrange(unculled, EVERYWHERE)
            self._unculled = unculled
        return self._unculled

    def holding(self, values: Mapping[str, float]) -> "CollisionWorld":
        """Return the same robot and scene, with the joints outside the group locked at `values`."""
        world = CollisionWorld(self._bare.holding(values), self.robot_geometry, self.scene, self.check_cancel)
        return world.with_rules(self.rules)

    def pair_model(self, first: str, second: str) -> CollisionModel:
        """Return a model with only the pairs of these two links or obstacles, even if they may touch or are far."""
        if (first, second) not in self._pair_models:
            for name in (first, second):
                if name not in self._index.numbers and name not in self._carried.names:
                    shaped = {*self._carried.names, *self._index.numbers}
                    raise InvalidInput(unknown("link or obstacle with a shape", name, shaped))
            numbers = [self._index.numbers[name] for name in (first, second) if name in self._index.numbers]
            shapes, geometries = self._geometries(numbers, EVERYWHERE)
            names = np.array(shapes.names, dtype=object)
            rows = np.where(names == first, 0, -1)
            checked = (names == second)[None] & (rows < 0)
            self._pair_models[first, second] = make_model(self.kinematic_tree, geometries, rows, checked)
        return self._pair_models[first, second]

    def pair_names(self, index: int) -> Contact:
        """Return the names of one of the model's pairs."""
        pair, owners, names = self.model.pairs[index], self.model.geometries["owner"], self._shapes.names
        return Contact(names[owners[pair["a"]]], names[owners[pair["b"]]])

    def near(self, q: Array, reach: float, tolerance: float) -> NearPairs:
        """Return the pairs that move and are within `reach` at each row of `q`, as `unculled_for` numbers them."""
        path = self.kinematic_tree.batch(q)
        request = DistanceRequest(-np.inf, float(reach), float(tolerance), 1e-7, False, 0.0)
        return near_pairs_at(self.unculled_for(path, reach).data, request, path, False)

    def robot_shapes(self, q: Array) -> list[tuple[str, Placed]]:
        """Return each shape that is part of the robot or held by it, with its link's or object's name."""
        forward_kinematics(self.kinematic_tree.bodies, self.kinematic_tree.batch(q)[0], self.data.poses[0])
        names, firsts = self._carried.names, np.flatnonzero(self.model.geometries["is_first"]).tolist()
        return [(name, contacts.placed(self.data, self._carried.shapes, firsts[i])) for i, name in enumerate(names)]

    def fcl_finds_contact(self, index: int, q: Array, check_cancel: CancelCheck = never_cancelled) -> bool:
        """Return whether FCL finds a pair in contact at `q`."""
        forward_kinematics(self.kinematic_tree.bodies, q, self.data.poses[0])
        return contacts.fcl_collides(self.data, self._shapes.shapes, index, check_cancel)

    def touches(self, index: int, check_cancel: CancelCheck = never_cancelled) -> bool:
        """Return whether a pair touches at the poses of the last query. If it is close, FCL is asked too.

        The exact leaves go first, which keeps degenerate overlaps away from FCL.
        """
        is_close = contacts.are_within(self.data, index, _CLOSE)
        return (
            (is_close and contacts.are_within(self.data, index, TOUCHING))
            or contacts.is_nested(self.data, index)
            or (is_close and contacts.fcl_collides(self.data, self._shapes.shapes, index, check_cancel))
        )

    def close_pairs(self, q: Array, reach: float = 2 * TOUCHING) -> list[int]:
        """Return the pairs that move and whose outermost hulls are within `reach` at `q`, the deepest first.

        The world must be unculled for `q`.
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
            is_clear = not self.allows_contacts and contacts.all_apart(self.data, states[0], _CLOSE)
            allowed, refused = ([], None) if is_clear else classify_contacts(self, q, at_start, check_cancel)
        if refused:
            return refused
        rest = self.without(self.pairs_of([each.pair for each in allowed])) if allowed else self
        if not is_clear and (index := contacts.first_nested(rest.data)) >= 0:
            return disallowed_contact(self, self.pair_names(index), q, at_start)
        return self._badly_held(check_cancel) if self._index.held else None

    def allowed_contacts(
        self, q: Array, check_cancel: CancelCheck = never_cancelled, *, at_start: bool = False
    ) -> list[AllowedContact]:
        """Return the pairs that are too near at an end of a motion, but that the rules allow to be so."""
        if not self.allows_contacts:
            return []
        with Interruptible(check_cancel):
            world = self.unculled_for(self.kinematic_tree.batch(q), SEPARATION_GAP)
            return classify_contacts(world, q, at_start, check_cancel)[0]

    def _badly_held(self, check_cancel: CancelCheck) -> Contact | None:
        """Look for a held object that is in a link which it may not touch, and does not move against that link.

        Objects that one link holds may touch each other.
        """
        tree = self.kinematic_tree
        held = {obstacle.name for obstacle in self._index.held if tree.moves(tree.placements[obstacle.name].body)}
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
