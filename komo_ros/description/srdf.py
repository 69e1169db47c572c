"""Reading an SRDF's groups, named states and disabled pairs."""

from dataclasses import replace
from xml.etree.ElementTree import Element

from komo_ros.common import checks
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.description.model import Joint, ModelWarning, Robot


class _SrdfReader:
    """Expands groups and states to joints. As in MoveIt, a name that the URDF lacks is skipped with a warning."""

    def __init__(self, robot: Robot, root: Element, warnings: list[ModelWarning]) -> None:
        self.robot, self.warnings = robot, warnings
        self.elements: dict[str, Element] = {}
        for group in root.findall("group"):
            if self.elements.setdefault(name := group.get("name", "").strip(), group) is not group:
                warnings.append(ModelWarning(f"the SRDF has the group '{name}' twice; as in MoveIt, the first counts"))
        self.parent_joint = {joint.child: joint for joint in robot.joints}
        self.links = {link.name for link in robot.links}
        self.virtual = {joint.get("name") for joint in root.findall("virtual_joint")}
        self.expanded: dict[str, set[str]] = {}

    def joints_named(self, name: str) -> list[Joint]:
        """Return a joint, or the parts of a planar or floating one."""
        return [j for j in self.robot.joints if name in (j.name, j.name.rpartition("/")[0])]

    def to_root(self, link: str) -> list[Joint]:
        if link not in self.links:
            raise InvalidInput(unknown("link", link, self.links))
        joints = []
        while link in self.parent_joint:
            joints.append(self.parent_joint[link])
            link = joints[-1].parent
        return joints

    def joints_above(self, link: str) -> list[Joint]:
        """Return a link's parent joint, or the parts of a planar or floating one."""
        if not self.to_root(link):
            return []
        whole = self.parent_joint[link].name.rpartition("/")[0]
        return self.joints_named(whole) if f"{whole}/x" in self.links else [self.parent_joint[link]]

    def chain(self, base: str, tip: str) -> list[Joint]:
        """Return the joints between two links. If the tip does not hang from the base, MoveIt adds the fork's own."""
        from_base, from_tip = self.to_root(base), self.to_root(tip)
        shared = set(from_base) & set(from_tip)
        fork = [joint.child for joint in from_base if joint in shared][: len(shared) < len(from_base)]
        return [joint for joint in from_base + from_tip if joint not in shared] + (
            self.joints_above(*fork) if fork else []
        )

    def member(self, element: Element, within: tuple[str, ...]) -> set[str]:
        name = element.get("name", "").strip()
        joints: list[Joint] = []
        if element.tag == "group":
            return self.group(name, within)
        if element.tag == "chain":
            joints = self.chain(element.get("base_link", "").strip(), element.get("tip_link", "").strip())
        elif element.tag == "link":
            joints = self.joints_above(name)
        elif element.tag == "joint" and name not in self.virtual:
            joints = self.joints_named(name)
            if not joints:
                raise InvalidInput(unknown("joint", name, [joint.name for joint in self.robot.joints]))
        return {joint.name for joint in joints}

    def group(self, name: str, within: tuple[str, ...] = ()) -> set[str]:
        if name not in self.elements:
            raise InvalidInput(unknown("group", name, self.elements))
        if name in within or len(within) > 100:
            raise InvalidInput(f"group '{name}' contains itself")
        if name not in self.expanded:
            members: set[str] = set()
            errors = []
            for element in self.elements[name]:
                try:
                    members |= self.member(element, (*within, name))
                except InvalidInput as error:
                    errors.append(f"the SRDF's group '{name}': {error}")
            self.warnings += [ModelWarning(text, sorted(members)) for text in errors]
            self.expanded[name] = members
        return self.expanded[name]

    def state(self, element: Element) -> dict[str, float]:
        values: dict[str, float] = {}
        for entry in element.findall("joint"):
            joints = self.joints_named(entry.get("name", "").strip())
            what = f"the value of '{entry.get('name')}' in state '{element.get('name')}'"
            try:
                numbers = [checks.number(float(word), what) for word in entry.get("value", "").split()]
            except ValueError:
                raise InvalidInput(f"{what} must be a number, not '{entry.get('value')}'") from None
            if len(numbers) == len(joints):
                values |= {j.name: x for j, x in zip(joints, numbers, strict=True) if j.kind != "fixed" and not j.mimic}
        return values


def _disabled_pairs(robot: Robot, root: Element, warnings: list[ModelWarning]) -> frozenset[frozenset[str]]:
    """As in MoveIt, `enable_collisions` undoes a link's default, and `disable_collisions` has the last word."""
    links = {link.name for link in robot.links}

    def pairs(tag: str) -> set[frozenset[str]]:
        return {frozenset(e.get(key, "").strip() for key in ("link1", "link2")) for e in root.findall(tag)}

    exempt = {element.get("link", "").strip() for element in root.findall("disable_default_collisions")}
    by_default = {frozenset((name, other)) for name in exempt for other in links}
    disabled = (by_default - pairs("enable_collisions")) | pairs("disable_collisions")
    if missing := sorted({name for pair in disabled for name in pair} - links):
        warnings.append(
            ModelWarning(f"the SRDF disables collisions of links that the URDF lacks: {', '.join(missing)}", ())
        )
    if missing := sorted({name for pair in pairs("enable_collisions") for name in pair} - links):
        warnings.append(ModelWarning(f"the SRDF enables collisions of links that the URDF lacks: {', '.join(missing)}"))
    if solid := [link.name for link in robot.links if link.name in exempt and link.collisions]:
        text = "unlike in MoveIt, links under disable_default_collisions are still checked against obstacles"
        warnings.append(ModelWarning(f"{text}: {', '.join(solid)}"))
    return frozenset(pair for pair in disabled if len(pair) == 2 and pair <= links)


def apply_srdf(robot: Robot, root: Element, warnings: list[ModelWarning]) -> Robot:
    """Return `robot` with what the SRDF says of it. It appends to `warnings`."""
    reader = _SrdfReader(robot, root, warnings)
    passive = {joint.get("name") for joint in root.iter("passive_joint")}
    planned = [name for name in robot.group_joints() if name not in passive]
    groups = {name: tuple(joint for joint in planned if joint in reader.group(name)) for name in reader.elements}
    states: dict[str, dict[str, dict[str, float]]] = {}
    for element in root.findall("group_state"):
        states.setdefault(element.get("group", ""), {})[element.get("name", "")] = reader.state(element)
    return replace(robot, groups=groups, states=states, disabled_pairs=_disabled_pairs(robot, root, warnings))


def group_tips(robot: Robot, root: Element) -> dict[str, str]:
    """Return each group's last link, which MoveIt means where a request names none."""
    reader = _SrdfReader(robot, root, [])
    return {name: joint.child for name in reader.elements for joint in robot.joints if joint.name in reader.group(name)}
