"""Limits on the size of input. Each is checked before memory is allocated for it."""

from komo_ros.common.errors import InvalidInput

STEPS = 10_000
ORDER = 8
TASKS = 1_000
OBSTACLES = 20_000
TRIANGLES = 2_000_000  # of one mesh, and of all the obstacles of a scene together
POINTS = 2_000_000
COMMAND_POINTS = 50_000  # whose message takes the control loop 0.6 s, in which it can stop no other group
LINKS = 2_000
FILE_BYTES = 256 * 2**20
NESTING = 64
EXPANDED_NODES = 20_000_000  # of a YAML document once its aliases are followed
XML_ENTITIES = 100
MATRIX_ENTRIES = 200_000_000  # of one Jacobian or banded matrix
PAIRS = 10_000_000  # of a shape on the robot and any other shape
MAGNITUDE = 1e6  # of a length in metres or an angle in radians


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse more than `limit` of `what`."""
    if count > limit:
        raise InvalidInput(f"too many {what}: {count:,}, and the limit is {limit:,}")
