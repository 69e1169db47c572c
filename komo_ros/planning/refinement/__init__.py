"""From a guess to a trajectory that the validator passes."""
