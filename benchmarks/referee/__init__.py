"""A referee for planned motions. It shares no geometry, kinematics or interpolation with the planner.

Pinocchio places the links, Coal measures distances, and SciPy draws the quintics that a controller would run. Of
komo_ros it uses only the public records that describe a request and a result. It samples and proves nothing, so it can
miss a graze between two samples, but what it reports is there.
"""

from referee.description import Description, Limits, read_description
from referee.efforts import Dynamics
from referee.geometry import Solid, coal_shape, distance
from referee.judge import Judgement, Referee
from referee.kinematics import Kinematics
from referee.motion import check_limits, curve
from referee.rules import Rules, Violation
from referee.snapshots import Snapshots

__all__ = [
    "Description",
    "Dynamics",
    "Judgement",
    "Kinematics",
    "Limits",
    "Referee",
    "Rules",
    "Snapshots",
    "Solid",
    "Violation",
    "check_limits",
    "coal_shape",
    "curve",
    "distance",
    "read_description",
]
