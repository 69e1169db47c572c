"""The robot: its description, frames, Jacobians and dynamics. Its public names are in `komo_ros`."""
