"""From what a request asks for to the configurations that a motion may end at."""
