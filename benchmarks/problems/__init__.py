"""Seeded problems of every kind of job, written as problem files.

They are made with the referee's kinematics and geometry, so no change to the planner changes them. Starts and goals are
free. In clutter, a path between them is known to be free at its samples. In a cubby, in a cage or on a table, it is
very likely that there is one.
"""

from problems.cells import ROBOTS, custom_cell, described
from problems.kinds import KINDS, REACHES, write_problems

__all__ = ["KINDS", "REACHES", "ROBOTS", "custom_cell", "described", "write_problems"]
