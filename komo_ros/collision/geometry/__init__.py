"""Single shapes and pairs of them. Nothing here knows of a robot or a scene."""
