"""Mixed requests from four client processes, one in five bad or cancelled. Each must get its one right answer."""

import argparse

import numpy as np

from ros_harness import load

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    outcomes, memory = load.run(parser.parse_args().requests)
    print(dict(outcomes))
    for name, own in zip(("planner's", "control"), np.transpose(memory), strict=True):
        fifths = ", ".join(f"{part.max():.0f}" for part in np.array_split(own, 5))
        print(f"MB of the {name} process by fifths of the run: {fifths}")
    raise SystemExit(set(outcomes) != {"right"})
