"""The planner node, and the requests that it serves."""
