"""Following a Cartesian path."""
