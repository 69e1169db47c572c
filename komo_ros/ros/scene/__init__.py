"""The node's scene, and the messages and sensors that change it."""
