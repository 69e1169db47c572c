"""Scenes, exact distances and continuous collision checking. Its public names are in `komo_ros`."""
