"""The constants that tune the `komo` command."""

from typing import NamedTuple


class CliTuning(NamedTuple):
    requests_per_worker: int = 4  # sent ahead, so that no worker idles; raising it keeps more requests in memory
    most_viewed: int = 500  # results that --view keeps for the browser; raising it takes more memory
    placeholder_velocity: float = 100.0  # rad/s or m/s; no real joint is this fast, so `komo check` warns of it


TUNING = CliTuning()
