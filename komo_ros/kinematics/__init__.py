"""Frames, Jacobians and dynamics."""
