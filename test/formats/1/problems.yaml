version: 1
robot: {urdf: gantry.urdf, srdf: gantry.srdf, joint_limits: limits.yaml, group: all, xacro_arguments: {}}
parameters: {velocity_scaling: 0.5}
problems:
  - id: joints
    start: {x: -0.5, y: 0}
    start_velocity: {x: 0.1}
    start_acceleration: {y: 0.1}
    goal: {joints: {x: 0.5}}
    obstacles: [{name: post, shape: cylinder, dimensions: [1, 0.1], position: [0, 0, 0], orientation: [0, 0, 0, 1]}]
    parameters: {seed: 3}
  - id: pose
    start: [0, 0]
    goal: {frame: body, position: [0.1, 0, 0], orientation: [0, 0, 0, 1], relative_to: spot, align_axes: 4,
           straight_line: true, keep_orientation: true}
    markers: [{name: spot, parent: base, position: [0.2, 0.3, 0]}]
  - {id: named, start: [0.3, 0.3], goal: {named: home}, allowed: [[base, body]]}
  - id: 4
    start: [0, 0]
    tasks:
      - {name: arrive, map: position, frames: [body], arguments: {relative_to: base}, mode: equality, window: [1, 1],
         target: [0.5, 0.5, 0], tolerance: 0.002}
      - {map: joint_state, order: 2, precision: [0.01, 0.02]}
