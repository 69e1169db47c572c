"""What a request's parameters demand of a motion, and the record of a demand that is not met."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np


class Violation(NamedTuple):
    kind: str  # such as "collision" or "velocity"
    text: str


def at_most(kind, what, values, limit):
    """Yield a violation if any of the values is over the limit."""
    if not (worst := np.max(values)) <= limit * (1 + 1e-4):
        yield Violation(kind, f"{what} is {worst:.4g}, and may be {limit:g}")


@dataclass(frozen=True)
class Rules:
    """The parameters that decide validity, with the defaults that the manual promises. The planner is not asked."""

    duration: float = 0.0
    velocity_scaling: float = 1.0
    acceleration_scaling: float = 1.0
    effort_scaling: float = 1.0
    check_efforts: str = "auto"
    start_tolerance: float = 1e-4
    position_tolerance: float = 5e-4
    orientation_tolerance: float = 5e-3
    constraint_tolerance: float = 1e-3
    required_clearance: float = 0.0
    resting_depth: float = 2e-3
    escape_depth: float = 0.0

    @classmethod
    def from_parameters(cls, parameters):
        return cls(**{field.name: parameters[field.name] for field in fields(cls) if field.name in parameters})

    @property
    def path_tolerances(self):
        """Metres and radians for a Cartesian path, an approach or a departure. Parameters can only tighten them."""
        return min(self.position_tolerance, 5e-4), min(self.orientation_tolerance, 5e-3)
