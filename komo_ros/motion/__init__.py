"""Tasks as optimization problems over a trajectory."""
