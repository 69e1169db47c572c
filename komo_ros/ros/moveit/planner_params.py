"""The planner ids that MoveIt's clients may choose, and the parameters that they set for each."""

from collections.abc import Collection, Sequence

from komo_ros.common.errors import InvalidInput, unknown
from komo_ros.planning.base.parameters import DECLARATIONS, Parameters

PIPELINE, DEFAULT_PLANNER = "komo", "KOMO"

# Only what tunes a planner. What decides validity must also hold for requests that name no planner, and each request
# brings its own time, scaling factors and tolerances.
PLANNERS = {
    DEFAULT_PLANNER: ("collision_margin", "good_enough", "iterate", "method", "ramp_time", "seed", "steps", "threads"),
    "PTP": ("ramp_time",),
    "LIN": ("ramp_time",),
}


def _planner(planner_id: str) -> str:
    """Return the planner that serves an id. The default one stands in for OMPL's and any others."""
    return planner_id if planner_id in (*PLANNERS, "CIRC") else DEFAULT_PLANNER


def _parsed(planner: str, key: str, text: str) -> object:
    if key not in (known := PLANNERS.get(planner, ())):
        if key in DECLARATIONS:
            raise InvalidInput(f"{key} cannot be set for the planner {planner}; set it as a parameter of the node")
        raise InvalidInput(f"the planner {planner} has an {unknown('parameter', key, known)}")
    try:
        return type(DECLARATIONS[key].default)(text)
    except ValueError:
        return text  # the declaration words the refusal


class PlannerParams:
    """Values that override the node's parameters for one planner id. Those of a group override those of no group."""

    def __init__(self, groups: Collection[str]) -> None:
        self._groups, self._values = groups, dict[tuple[str, str], dict[str, object]]()

    def overrides(self, planner_id: str, group: str) -> dict[str, object]:
        """Return the values that were set."""
        planner = _planner(planner_id)
        return self._values.get((planner, ""), {}) | self._values.get((planner, group), {})

    def get(self, planner_id: str, group: str, defaults: Parameters) -> dict[str, str]:
        """Return each value that counts. RViz takes one for an integer unless it has a point or an exponent."""
        values = defaults.updated(self.overrides(planner_id, group), "request").values()
        return {key: str(values[key]) for key in PLANNERS.get(_planner(planner_id), ())}

    def set(self, planner_id: str, group: str, keys: Sequence[str], texts: Sequence[str], *, replace: bool) -> None:
        """Take all of the values, or refuse them all."""
        if group and group not in self._groups:
            raise InvalidInput(unknown("group", group, self._groups))
        if len(keys) != len(texts):
            raise InvalidInput(f"there are {len(keys)} key(s) and {len(texts)} value(s)")
        planner = _planner(planner_id)
        given = {key: _parsed(planner, key, text) for key, text in zip(keys, texts, strict=True)}
        Parameters().updated(given, "request")
        self._values[planner, group] = ({} if replace else self._values.get((planner, group), {})) | given
