"""A motion planner built on k-order Markov trajectory optimization."""
