# Where should the demo arm stand on this table, to reach a tray, the inside of a machine and a conveyor?
#   komo reach examples/machine_tending.yaml --x -0.3 0.7 0.05 --y -0.5 0.5 0.05 --plot reach.png
robot:
  urdf: ../komo_ros/data/demo_arm.urdf
  srdf: ../komo_ros/data/demo_arm.srdf
  joint_limits: ../komo_ros/data/demo_limits.yaml
  group: arm
problems:
  - id: tending
    start: [0.0, 0.2, 0.0, 1.6, 0.0, 1.3, 0.0]
    goal:
      frame: tool
      any_of:
        # The corners of the tray, from above
        - {position: [0.05, 0.55, 0.08], orientation: &down [0, 1, 0, 0]}
        - {position: [0.35, 0.55, 0.08], orientation: *down}
        - {position: [0.05, 0.7, 0.08], orientation: *down}
        - {position: [0.35, 0.7, 0.08], orientation: *down}
        # The door of the machine, and its chuck
        - {position: [0.8, 0.0, 0.4], orientation: &forward [0, 0.7071, 0, 0.7071]}
        - {position: [1.05, 0.0, 0.4], orientation: *forward}
        # The conveyor
        - {position: [0.1, -0.55, 0.2], orientation: *down}
        - {position: [0.4, -0.55, 0.2], orientation: *down}
    obstacles:
      - {name: table, shape: box, dimensions: [1.3, 1.7, 0.04], position: [0.2, 0.05, -0.021]}
      - {name: tray, shape: box, dimensions: [0.4, 0.25, 0.03], position: [0.2, 0.625, 0.015]}
      - {name: conveyor, shape: box, dimensions: [1.0, 0.25, 0.12], position: [0.1, -0.55, 0.06]}
      - {name: post, shape: cylinder, dimensions: [1.0, 0.04], position: [-0.15, 0.25, 0.5]}
      - {name: machine_bed, shape: box, dimensions: [0.4, 0.6, 0.25], position: [1.05, 0, 0.125]}
      - {name: machine_roof, shape: box, dimensions: [0.4, 0.6, 0.04], position: [1.05, 0, 0.62]}
      - {name: machine_left, shape: box, dimensions: [0.4, 0.04, 0.35], position: [1.05, 0.28, 0.425]}
      - {name: machine_right, shape: box, dimensions: [0.4, 0.04, 0.35], position: [1.05, -0.28, 0.425]}
