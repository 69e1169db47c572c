"""Where the demo arm and its shelf are."""

from pathlib import Path

DEMO_FILE = Path(__file__).parents[1] / "data" / "demo.yaml"
