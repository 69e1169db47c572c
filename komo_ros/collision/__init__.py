"""Scenes, distances and proofs of clearance. Its public names are in `komo_ros`."""
