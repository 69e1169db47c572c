"""Where the rest of a trajectory is blocked, by the validator's continuous collision check and a bisection."""

from collections.abc import Callable
from typing import NamedTuple

from komo_ros.collision.model import ContactRules
from komo_ros.collision.penetration import too_near
from komo_ros.collision.world import CollisionWorld
from komo_ros.planning.base.context import rules_of
from komo_ros.planning.base.parameters import Parameters
from komo_ros.supervisor.tuning import TUNING
from komo_ros.trajectory.trajectory import Trajectory, pieces_of, stretch
from komo_ros.validation.separation import ContactExemption, contact_exemptions
from komo_ros.validation.validator import Invalid, prove_free

_ROUNDING = 1e-6  # seconds


class PathBlocked(NamedTuple):
    """A trajectory is known to be free only up to its own time `s`. After it, `pair` comes too near."""

    s: float
    why: str
    pair: tuple[str, ...]


class AcceptedContacts(NamedTuple):
    """What a motion was accepted under: the request's rules, and the pairs that touch at its ends."""

    rules: ContactRules = ContactRules()
    touching: frozenset[frozenset[str]] = frozenset()
    lead_in: float = 0.0  # seconds that were put before it, to reach its start from where the arm stood


_NO_CONTACTS = AcceptedContacts()


def accepted_contacts(planned: CollisionWorld, parameters: Parameters, trajectory: Trajectory) -> AcceptedContacts:
    """Return the contacts of a trajectory that is valid in the world `planned`."""
    world, (first, last) = planned.with_rules(rules_of(parameters)), trajectory.positions[[0, -1]]
    allowed = world.allowed_contacts(first, at_start=True) + world.allowed_contacts(last)
    return AcceptedContacts(world.rules, frozenset(frozenset(contact.pair) for contact in allowed))


def _exemptions(
    world: CollisionWorld, trajectory: Trajectory, accepted: AcceptedContacts, check_cancel: Callable[[], None]
) -> list[ContactExemption]:
    """Check the accepted contacts anew, since what is touched may have moved. No other contact is exempt."""
    if not accepted.touching:
        return []
    planned = stretch(trajectory, accepted.lead_in + _ROUNDING, trajectory.times[-1])
    found = contact_exemptions(world, planned, check_cancel)
    known = [each for each in found if frozenset(each.pair) in accepted.touching]
    return [each if each.begin > planned.times[0] else each._replace(begin=trajectory.times[0]) for each in known]


def first_block(
    world: CollisionWorld,
    trajectory: Trajectory,
    since: float,
    check_cancel: Callable[[], None],
    accepted: AcceptedContacts = _NO_CONTACTS,
) -> PathBlocked | None:
    """Return where a trajectory, from its own time `since` on, first comes nearer to something than was accepted."""
    world = world.with_rules(accepted.rules).unculled_for(pieces_of(trajectory), TUNING.enough_clearance)
    rest = stretch(trajectory, since, trajectory.times[-1])
    exemptions = _exemptions(world, trajectory, accepted, check_cancel)

    def collision_in(part: Trajectory) -> Invalid | None:
        found = prove_free(world, part, check_cancel, TUNING.enough_clearance, exemptions=exemptions)
        return found if isinstance(found, Invalid) else None

    others = world.without(world.pairs_of([each.pair for each in exemptions])) if exemptions else world
    if contact := others.contact(rest.positions[0], check_cancel):
        return PathBlocked(since, too_near(world, contact), contact)
    if (collision := collision_in(rest)) is None:
        return None
    free, blocked = float(rest.times[0]), float(rest.times[-1])
    while blocked - free > TUNING.block_precision:
        middle = (free + blocked) / 2
        if (earlier := collision_in(stretch(trajectory, free, middle))) is not None:
            blocked, collision = middle, earlier
        else:
            free = middle
    return PathBlocked(free, collision.violation, collision.contact or ())
