version: 1
robot: {urdf: ../1/gantry.urdf, srdf: ../1/gantry.srdf, joint_limits: ../1/limits.yaml, group: all}
parameters: {deadline: 120}
problems:
  - id: fetch
    start: [0, 0]
    obstacles: [{name: puck, shape: sphere, dimensions: [0.05], position: [0.5, 0, 0]}]
    sequence:
      - goal: {frame: body, any_of: [{position: [0.39, 0, 0]}, {position: [0.5, 0.11, 0]}]}
      - attach: {object: puck, link: body, touch_links: [rail]}
      - goal: {frame: puck, position: [-0.95, 0.5, 0]}  # out of reach with the first grasp
      - detach: puck
      - {goal: {named: home}, group: all}
  - id: too_far
    start: [0, 0]
    sequence: [{goal: {named: home}}, {goal: {joints: {x: 2}}}]
