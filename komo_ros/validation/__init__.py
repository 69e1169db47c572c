"""The validator, which alone decides whether a trajectory is a success."""
