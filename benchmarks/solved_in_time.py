"""Plot the share of problems that is solved within each time, for several planners on one or more problem files."""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def curve(path):
    """Return the sorted milliseconds of the claimed successes, and the percentage of all problems solved by each."""
    results = [json.loads(line) for line in path.read_text().splitlines()]
    times = np.sort([1e3 * result["planning_time"] for result in results if result["success"]])
    return times, 100 * np.arange(1, len(times) + 1) / len(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="result files, each named PROBLEMS/PLANNER.jsonl")
    parser.add_argument("--out", type=Path, required=True)
    flags = parser.parse_args()
    folders = list(dict.fromkeys(path.parent for path in flags.results))
    planners = list(dict.fromkeys(path.stem for path in flags.results))
    figure = Figure((3.4 * len(folders), 3.2), layout="constrained")
    panels = figure.subplots(1, len(folders), sharex=True, sharey=True, squeeze=False)[0]
    for folder, panel in zip(folders, panels, strict=True):
        for path in (path for path in flags.results if path.parent == folder):
            panel.step(*curve(path), where="post", label=path.stem, color=f"C{planners.index(path.stem)}")
        panel.set(xscale="log", xlabel="planning time, ms", ylim=(0, 101))
        panel.set_title(folder.name, parse_math=False)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("solved, %")
    for text in figure.legend(loc="outside lower center", ncols=len(planners), handles=panels[0].lines).get_texts():
        text.set_parse_math(False)
    figure.savefig(flags.out, dpi=100)
