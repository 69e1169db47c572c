"""Trajectory optimization, and the repair of what the validator rejects."""
