"""Several goals, with what the robot picks up and puts down between them, as one plan."""
