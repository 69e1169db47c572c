"""Checking that links and joints form one tree, and putting them in order."""

from collections import Counter, defaultdict
from dataclasses import replace

from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Doubt, Joint, Link, Mimic


def order_tree(links: list[Link], joints: list[Joint]) -> tuple[list[Link], list[Joint]]:
    """Return both depth first from the root, siblings in the order given."""
    if not links:
        raise InvalidInput("the robot has no links")
    for kind, names in (("link", [link.name for link in links]), ("joint", [joint.name for joint in joints])):
        name, count = Counter(names).most_common(1)[0] if names else ("", 0)
        if count > 1:
            raise InvalidInput(f"the {kind} '{name}' is defined {count} times")
    by_name = {link.name: link for link in links}
    above: dict[str, Joint] = {}
    below = defaultdict(list)
    for joint in joints:
        for role, name in (("parent", joint.parent), ("child", joint.child)):
            if name not in by_name:
                raise InvalidInput(f"joint '{joint.name}': {unknown(f'{role} link', name, by_name)}")
        if joint.child in above:
            other = above[joint.child].name
            raise InvalidInput(
                f"link '{joint.child}' is the child of both '{other}' and '{joint.name}', which is a cycle"
            )
        above[joint.child] = joint
        below[joint.parent].append(joint)
    roots = [name for name in by_name if name not in above]
    if len(roots) > 1:
        raise InvalidInput(f"the robot has {len(roots)} roots, links that no joint carries: {', '.join(roots[:10])}")
    ordered: list[Joint] = []
    waiting = below[roots[0]][::-1] if roots else []
    while waiting:
        ordered.append(waiting.pop())
        waiting += below[ordered[-1].child][::-1]
    if len(ordered) < len(joints):
        reached = set(ordered)
        cut_off = [f"'{joint.name}' ({joint.parent} to {joint.child})" for joint in joints if joint not in reached]
        raise InvalidInput(f"these joints form or hang from a cycle: {', '.join(cut_off[:10])}")
    return [by_name[roots[0]], *(by_name[joint.child] for joint in ordered)], ordered


def resolve_mimics(joints: list[Joint], notes: list[Doubt]) -> list[Joint]:
    """Return the joints with each mimic chain followed to its source. Doubts are appended to `notes`."""
    names = {joint.name for joint in joints if joint.kind != "fixed"}
    joints = list(joints)
    for index, joint in enumerate(joints):
        if joint.mimic is not None and joint.mimic.source not in names:
            source = unknown("movable joint", joint.mimic.source, names - {joint.name})
            notes.append(Doubt(f"joint '{joint.name}' is taken to move on its own, since it mimics an {source}"))
            joints[index] = replace(joint, mimic=None)
    movable = {joint.name: joint for joint in joints}
    resolved = []
    for joint in joints:
        mimic, seen = joint.mimic, {joint.name}
        while mimic is not None:
            if mimic.source in seen:
                raise InvalidInput(f"joint '{joint.name}' is in a cycle of mimic joints")
            seen.add(mimic.source)
            inner = movable[mimic.source].mimic
            if inner is None:
                break
            offset = mimic.multiplier * inner.offset + mimic.offset
            mimic = Mimic(inner.source, mimic.multiplier * inner.multiplier, offset)
        resolved.append(replace(joint, mimic=mimic))
    return resolved
