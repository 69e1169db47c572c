"""The robot: its description, frames, Jacobians and dynamics."""
