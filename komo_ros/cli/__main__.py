"""`python -m komo_ros.cli`, for where the `komo` script is not on the path, as after a colcon build."""

import sys

from komo_ros.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
