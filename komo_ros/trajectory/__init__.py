"""Curves: timed joint trajectories, B-splines and Cartesian paths."""
