"""The parts of a problem, as a problem file spells them."""

import komo_ros as komo


def box(name, size, position, **more):
    return komo.Obstacle(name, komo.Box(size), komo.Pose(position), **more)


def pose(T):
    given = komo.Pose.from_matrix(T)
    return {"position": given.position, "orientation": given.orientation}


def joint_goal(names, state):
    return {"joints": {name: state[name] for name in names}}


def vertical(distance, speed=None):
    """Return an approach or a departure: upwards, or for a negative distance downwards."""
    line = {"direction": [0, 0, 1 if distance > 0 else -1], "distance": abs(distance), "axes": "world"}
    return line | ({"speed": speed} if speed else {})


def some_of(random, keys, chance=0.5):
    return {key: value for key, value in keys.items() if random.random() < chance}


def problem(start, obstacles, **keys):
    return {"start": start, "obstacles": [_obstacle(obstacle) for obstacle in obstacles], **keys}


def _obstacle(obstacle):
    shape = obstacle.shape
    kind, dimensions = (
        ("box", shape.size) if isinstance(shape, komo.Box) else ("cylinder", (shape.height, shape.radius))
    )
    held = {"link": obstacle.link, "touch_links": obstacle.touch_links} if obstacle.link else {}
    load = {key: value for key in ("mass", "center_of_mass") if (value := getattr(obstacle, key))}
    return {
        "name": obstacle.name,
        "shape": kind,
        "dimensions": dimensions,
        **pose(obstacle.pose.matrix),
        **held,
        **load,
    }
