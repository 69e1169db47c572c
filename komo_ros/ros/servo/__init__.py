"""The servo in the node. It steps in the control process, and the planner's process feeds it its scene."""
