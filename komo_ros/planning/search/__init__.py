"""The search for a first collision-free path, which is the optimizer's initial guess."""
