"""The search for a first collision-free path, which seeds the optimizer."""
