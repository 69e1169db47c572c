"""A request, its parameters and result, and the context in which it is planned."""
