"""Constants that set how the validator spends its time. Its tolerances stand beside their checks."""

from typing import NamedTuple


class ValidationTuning(NamedTuple):
    """Where a bound cannot be tightened within these, the trajectory is refused."""

    spans_per_check: int = 64  # spans of time that are bounded between two checks for a cancel
    samples_per_check: int = 256  # the same for a task that is judged at samples
    most_subdivisions: int = 10  # of a span of time; more can prove a bound that holds by less
    negligible_excess: float = 1e-3  # a bound within this fraction of the limit of its samples is not refined
    path_samples_per_check: int = 256  # samples that are matched with a Cartesian path in one go
    most_path_samples: int = 4096  # of one piece against a Cartesian path; more can prove a sharper turn
    segment_zooms: int = 3  # each finds the far end of a linear approach `PARTS` times as exactly


TUNING = ValidationTuning()
