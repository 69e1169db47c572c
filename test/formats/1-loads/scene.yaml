version: 1
obstacles:
  - {name: crate, shape: box, dimensions: [0.1, 0.1, 0.1], position: [0, 0, -0.1], link: body, mass: 12.5, center_of_mass: [0.01, 0, 0]}
  - {name: post, shape: sphere, dimensions: [0.05], position: [-0.5, -0.5, 0], mass: 3}
link_padding: {body: 0.02}
