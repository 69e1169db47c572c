"""The trajectory, the validator and braking. Nothing here knows how a trajectory was found."""
