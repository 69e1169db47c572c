"""Problem, scene, config and result files. Its public names are in `komo_ros`."""
