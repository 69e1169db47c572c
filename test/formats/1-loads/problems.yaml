version: 1
robot: {urdf: cell.urdf, joint_limits: ../1/limits.yaml, gravity_direction: [0, -0.1, -1]}
parameters: {deadline: 120, check_efforts: auto, effort_scaling: 0.9, score_weight: 2}
problems:
  - id: carry
    start: [0, 0, 0]
    obstacles:
      - {name: crate, shape: box, dimensions: [0.1, 0.1, 0.1], position: [0, 0, -0.1], link: body, mass: 20, center_of_mass: [0.01, 0, 0]}
    link_padding: {body: 0.02}
    joint_ranges: {x: [-0.5, 0.5]}
    goal:
      frame: body
      any_of: [{position: [0.1, 0.5, 0], score: 0}, {position: [-0.1, 0.6, 0], score: 1.5}]
      approach: {direction: [0, 1, 0], distance: 0.02, speed: 0.2}
      max_tilt: 0.1
      tool_acceleration: 1.9
      posture: {turn: 0}
  - id: seam
    start: [0, 0, 0]
    goal:
      frame: body
      workpiece: plate
      position: [-0.3, 1.5, 0]  # out of reach unless the plate turns
      cartesian: true
      through: [{position: [-0.7, 0.6, 0]}]
      blend: 0.1
      tool_speed: 0.2
      min_tool_speed: 0.1
  - id: cycle
    start: [0, 0, 0]
    obstacles: [{name: crate, shape: box, dimensions: [0.1, 0.1, 0.1], position: [0, 0, -0.13], mass: 20}]
    sequence:
      - call: {service: /vacuum, value: true}
      - attach: {object: crate, link: body}
      - wait: 0.5
      - {goal: {frame: body, position: [0.3, 0.3, 0]}, stop: false, parameters: {position_tolerance: 0.05}}
      - goal: {joints: {x: 0.6, y: 0.2}}
        joint_ranges: {y: [0, 0.5]}
        tasks: [{map: joint_state, arguments: {joints: [turn]}, mode: inequality, target: 0.5}]
      - detach: crate
      - call: {service: /door}
      - wait: 60
      - {goal: {frame: body, position: [0.6, 0.8, 0], cartesian: true, through: [{position: [0.5, 0.5, 0]}]}, parameters: {velocity_scaling: 0.5}}
