"""First guesses for the optimizer."""
