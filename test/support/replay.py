"""A sequence played through by the referee."""

from support.oracle import DEMO_URDF, Oracle


def assert_sequence_is_safe(planner, request, result, urdf=DEMO_URDF, resting=()):
    """Return the scene that is left. Of all pairs that the rule of contact would excuse, only `resting` may touch."""
    judgement = Oracle(planner, urdf).assert_valid(request, result)
    parts = {obstacle.name for obstacle in request.scene.obstacles}
    assert {pair for pair in judgement.slides if pair <= parts} <= set(map(frozenset, resting))
    return judgement.scene
