"""The control process, which commands the controllers and stops the robot, and the planner's side of it.

In the control process, `server` takes the `messages` that come through the `channel`, and `manager` runs the motions.
In the planner's, `child` starts that process, `link` talks to it and watches it, `client` executes through it, and
`fallback` stops the robot if it is lost.
"""
