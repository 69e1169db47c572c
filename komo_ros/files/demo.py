"""Where the demo arm and its shelf are."""

from pathlib import Path

DEMO_FILE = Path(__file__).parents[1] / "data" / "demo.yaml"
DEMO_ROBOT = {  # as the nodes' parameters
    "urdf": str(DEMO_FILE.with_name("demo_arm.urdf")),
    "srdf": str(DEMO_FILE.with_name("demo_arm.srdf")),
    "joint_limits": str(DEMO_FILE.with_name("demo_limits.yaml")),
    "group": "arm",
}
