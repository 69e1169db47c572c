"""Motions along a prescribed path of the tool: a posture for each place, and then a time for each."""
