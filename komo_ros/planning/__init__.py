"""From a request to a validated trajectory. Its public names are in `komo_ros`."""
