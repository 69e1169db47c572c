"""Small robots, written for one test each."""

import numpy as np

BALL = '<sphere radius="0.05"/>'


def numbers(values):
    return " ".join(map(str, np.ravel(values)))


def collision(geometry, xyz=(0, 0, 0), rpy=(0, 0, 0)):
    return f'<collision><origin xyz="{numbers(xyz)}" rpy="{numbers(rpy)}"/><geometry>{geometry}</geometry></collision>'


def link(name, *parts):
    return f'<link name="{name}">{"".join(parts)}</link>'


def joint(name, parent, child, kind="revolute", xyz=(0, 0, 0), axis=(0, 0, 1), span=(-3, 3), rpy=(0, 0, 0), more=""):
    bounds = f'lower="{span[0]}" upper="{span[1]}"' if kind in ("revolute", "prismatic") else ""
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{numbers(xyz)}" rpy="{numbers(rpy)}"/><axis xyz="{numbers(axis)}"/>'
        f'<limit {bounds} velocity="1.5" effort="50"/>{more}</joint>'
    )


def robot(*parts):
    return f'<robot name="test">\n{chr(10).join(parts)}\n</robot>'


def gantry(*shapes, axes=3):
    """Return a body, a ball by default, that slides along x, y and z within a metre of the origin."""
    names = ["base", *["rail", "bridge"][: axes - 1], "body"]
    joints = [
        joint("xyz"[i], names[i], names[i + 1], "prismatic", axis=np.eye(3)[i], span=(-1, 1)) for i in range(axes)
    ]
    return robot(*map(link, names[:-1]), link("body", *(shapes or [collision(BALL)])), *joints)


def pendulum(geometry=BALL, kind="revolute"):
    """Return a shape half a metre from a vertical axis."""
    return robot(link("base"), link("arm", collision(geometry, (0.5, 0, 0))), joint("swing", "base", "arm", kind))


def random_robot(random):
    """Return a tree of two to seven joints of any kind, with a primitive and a mass on each link."""
    parts, count = [link("link0")], random.integers(2, 8)
    for i in range(1, count + 1):
        size = random.uniform(0.02, 0.1, 3)
        shapes = [
            f'<box size="{numbers(size)}"/>',
            f'<sphere radius="{size[0] / 2}"/>',
            f'<cylinder radius="{size[0] / 2}" length="{size[1]}"/>',
        ]
        mass = (
            f'<inertial><origin xyz="{numbers(size)}" rpy="{numbers(random.normal(size=3))}"/>'
            f'<mass value="{random.uniform(0.1, 2)}"/>'
            '<inertia ixx="0.02" ixy="0.001" ixz="0.002" iyy="0.03" iyz="0.003" izz="0.025"/></inertial>'
        )
        parts.append(
            link(f"link{i}", collision(random.choice(shapes), random.normal(0, 0.03, 3), random.normal(size=3)), mass)
        )
        kind = "revolute" if i == 1 else random.choice(["revolute", "revolute", "continuous", "prismatic", "fixed"])
        parent, reach = i - 1 if random.random() < 0.8 else random.integers(i), 0.3 if kind == "prismatic" else 2.5
        axis, offset = random.normal(size=3), random.normal(0, 0.18, 3)
        parts.append(
            joint(
                f"joint{i}",
                f"link{parent}",
                f"link{i}",
                kind,
                offset,
                axis / np.linalg.norm(axis),
                (-reach, reach),
                random.normal(size=3),
            )
        )
    return robot(*parts)
