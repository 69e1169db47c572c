"""The constants that tune the shared helpers."""

from typing import NamedTuple


class CommonTuning(NamedTuple):
    freed_at_once: int = 2000  # objects; raising it makes other threads wait longer for the interpreter's lock


TUNING = CommonTuning()
