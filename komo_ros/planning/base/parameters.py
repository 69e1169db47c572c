"""Every planning parameter, declared once. The flags, the ROS parameters and the reference come from here."""

import dataclasses
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from komo_ros.common import checks, sizes
from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.common.text import parse_document
from komo_ros.optim.problem import METHODS

FEWEST_POINTS = 8  # that max_points may ask for
PRESETS: dict[str, dict[str, float]] = {
    "default": {},
    "paper": {
        "position_precision": 1e3,
        "alignment_precision": 1e3,
        "collision_precision": -1.0,
        "collision_margin": 0.1,
        "final_velocity_precision": 10.0,
        "position_tolerance": 0.01,
        "orientation_tolerance": 0.05,
    },
}


class Declaration(NamedTuple):
    """One parameter. A number has a range, and a text may have choices."""

    default: Any
    allowed: tuple[Any, ...]
    description: str

    def check(self, name: str, value: object) -> Any:
        """Return `value` in the parameter's type, or refuse it."""
        if isinstance(self.default, str):
            if not isinstance(value, str):
                raise InvalidInput(f"{name} must be text, not {reprlib.repr(value)}")
            if self.allowed and value not in self.allowed:
                raise InvalidInput(unknown(name, value, self.allowed))
            return value
        return (checks.integer if isinstance(self.default, int) else checks.number)(value, name, *self.allowed)


def _declare(default: Any, allowed: tuple[Any, ...], description: str) -> Any:
    return dataclasses.field(default=default, metadata={"declaration": Declaration(default, allowed, description)})


@dataclass(frozen=True)
class Parameters:
    """The value of each parameter, and in `sources` where those that are not defaults came from."""

    deadline: float = _declare(
        5.0, (0.001, 3600.0), "Seconds after which the best valid trajectory so far is returned."
    )
    seed: int = _declare(
        0, (0, 2**31 - 1), "Of all random choices. The same request and seed give the same trajectory."
    )
    duration: float = _declare(
        0.0, (0.0, 3600.0), "Seconds that the motion takes. Zero makes it as short as the limits allow."
    )
    steps: int = _declare(
        0, (0, sizes.STEPS), "Of the trajectory, at least 4. Zero chooses them by the length of the path."
    )
    velocity_scaling: float = _declare(1.0, (0.001, 1.0), "Share of each velocity limit that may be used.")
    acceleration_scaling: float = _declare(1.0, (0.001, 1.0), "Share of each acceleration limit that may be used.")
    ramp_time: float = _declare(
        0.08, (0.0, 10.0), "Least seconds from no to full acceleration. Raising it lowers the jerk."
    )
    good_enough: float = _declare(
        2.0, (1.0, 100.0), "A duration within this factor of the unobstructed bound ends the search at once."
    )
    method: str = _declare("aula", METHODS, "How the optimizer treats constraints.")
    iterate: int = _declare(0, (0, 1000), "Times to solve again from the last result.")
    preset: str = _declare("default", tuple(PRESETS), "Other defaults: 'paper' has those of the KOMO paper's moveTo.")
    position_precision: float = _declare(
        -1.0, (-1e9, 1e9), "Weight of the squared goal error in metres. Negative means exact."
    )
    alignment_precision: float = _declare(
        -1.0, (-1e9, 1e9), "Weight of the squared error of each aligned axis. Negative means exact."
    )
    collision_precision: float = _declare(
        -1.0, (-1e9, 1e9), "Weight of the squared depth within the margin. Negative means a constraint."
    )
    collision_margin: float = _declare(
        0.01, (0.0, 1.0), "Metres to keep from obstacles where there is room. Half applies between links."
    )
    final_velocity_precision: float = _declare(
        0.0, (0.0, 1e9), "Weight of the squared joint speed just before the stop. Raising it softens the arrival."
    )
    position_tolerance: float = _declare(
        5e-4, (1e-6, 10.0), "Metres by which a pose goal or a straight line may be missed."
    )
    orientation_tolerance: float = _declare(
        5e-3, (1e-6, 4.0), "Radians by which a goal's or a kept orientation may be missed."
    )
    constraint_tolerance: float = _declare(
        1e-3, (1e-6, 10.0), "By which a task's constraint may be missed, in its map's units."
    )
    start_tolerance: float = _declare(
        1e-4, (0.0, 0.5), "Radians or metres by which a start may lie past a joint limit."
    )
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)
    # New parameters go at the end, since the others may be given by position.
    required_clearance: float = _declare(
        0.0, (0.0, 1.0), "Metres that the robot and what it holds provably keep from the scene."
    )
    resting_depth: float = _declare(
        0.002, (0.0, 0.05), "Metres that a held object may be in an obstacle at the start or the goal."
    )
    escape_depth: float = _declare(
        0.0, (0.0, 0.05), "Metres that a link may be in something at the start, to back out of it."
    )
    threads: int = _declare(
        0,
        (0, 1024),
        "Most threads of a hard search (up to two) or of batch IK. Zero is one for each core. No result changes.",
    )
    max_points: int = _declare(
        0, (0, 2**31 - 1), "Most points of a trajectory, for a driver that takes few. At least 8, or zero for no limit."
    )
    check_efforts: str = _declare(
        "auto",
        ("auto", "always", "never"),
        "When the effort limits bind. With 'auto', while something held has a mass.",
    )
    effort_scaling: float = _declare(1.0, (0.001, 1.0), "Share of each effort limit that may be used.")
    score_weight: float = _declare(
        1.0, (0.0, 1e6), "Seconds of motion that one point more of a pose's score is worth, in choosing from any_of."
    )

    def __post_init__(self) -> None:
        given = {name: value for name, value in self.values().items() if value != DECLARATIONS[name].default}
        vars(self).update(vars(self.updated(given, "argument")))

    def values(self) -> dict[str, Any]:
        """Return every parameter by name. Given back to a planner, they repeat a run."""
        return {name: getattr(self, name) for name in DECLARATIONS}

    def source(self, name: str) -> str:
        """Return where a parameter's value came from."""
        return self.sources.get(name, "default")

    def updated(self, changes: Mapping[str, object], source: str) -> "Parameters":
        """Return a copy with `changes` on top. A preset never overrides a value that was given by name."""
        if not changes:
            return self
        values, sources = self.values(), dict(self.sources)
        for name, value in checks.mapping(changes, "the parameters").items():
            if name not in DECLARATIONS:
                raise InvalidInput(unknown("parameter", name, DECLARATIONS))
            values[name], sources[name] = DECLARATIONS[name].check(name, value), source
        for name in PRESETS["paper"]:
            if sources.get(name, "preset") == "preset":
                sources.pop(name, None)
                values[name] = PRESETS[values["preset"]].get(name, DECLARATIONS[name].default)
                if name in PRESETS[values["preset"]]:
                    sources[name] = "preset"
        if 0 < values["steps"] < 4:
            raise InvalidInput(f"steps must be zero or at least 4, not {values['steps']}")
        if 0 < values["max_points"] < FEWEST_POINTS:
            raise InvalidInput(f"max_points must be zero or at least {FEWEST_POINTS}, not {values['max_points']}")
        result = object.__new__(Parameters)
        vars(result).update(values, sources=sources)
        return result


DECLARATIONS: dict[str, Declaration] = {
    f.name: f.metadata["declaration"] for f in dataclasses.fields(Parameters) if f.metadata
}


def most_steps(max_points: int) -> int:
    """Return the steps that fit. There is one more point than steps, and execution may add one as a lead-in."""
    return max_points - 2


def parse_assignments(assignments: list[str]) -> dict[str, object]:
    """Return the values of texts such as `deadline=0.5`."""
    values = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InvalidInput(f"a parameter is set as NAME=VALUE, not as '{assignment[:100]}'")
        values[name.strip()] = parse_document(text, f"the value of {name}")
    return values
