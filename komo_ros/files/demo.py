"""Where the demo arm, its reach and its pick and place are.

The launch file imports this in the system's Python, which has no Numba.
"""

from pathlib import Path

DEMO_FILE = Path(__file__).parents[1] / "data" / "demo.yaml"
PICK_FILE = DEMO_FILE.with_name("pick.yaml")
DEMO_ROBOT = {  # as the nodes' parameters
    "urdf": str(DEMO_FILE.with_name("demo_arm.urdf")),
    "srdf": str(DEMO_FILE.with_name("demo_arm.srdf")),
    "joint_limits": str(DEMO_FILE.with_name("demo_limits.yaml")),
    "group": "arm",
}
