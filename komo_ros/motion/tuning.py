"""The constants that tune how tasks become optimization problems."""

from typing import NamedTuple


class MotionTuning(NamedTuple):
    """Differences of a task's targets are in multiples of its tolerance."""

    shortest_duration: float = 1e-3  # share of the nominal one; an optimized duration must stay above zero
    few_steps: int = 50_000  # of all tasks together, below which their size is not worth working out in advance
    target_jump: float = 1.5  # the first difference at an end that one step absorbs; less cuts steps up sooner
    target_kink: float = 8.0  # the same for a fourth difference anywhere
    most_parts: int = 8  # into which a step is cut; more follows rougher targets, with a larger problem
    entry_inset: float = 2e-3  # radians or metres inside a limit that a spline aims to start, since nothing clips that


TUNING = MotionTuning()
