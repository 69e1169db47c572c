version: 1
obstacles:
  - {name: table, shape: box, dimensions: [1, 1, 0.04], position: [0, 0, -0.2], orientation: [0, 0, 0, 1]}
  - {name: load, shape: sphere, dimensions: [0.03], position: [0, 0, 0.1], link: body, touch_links: [rail]}
  - {name: post, shape: cylinder, dimensions: [1, 0.1], position: [2, 0, 0]}
  - {name: pill, shape: capsule, dimensions: [0.2, 0.1], position: [3, 0, 0]}
  - {name: shard, shape: mesh, mesh: shard.obj, scale: 0.5, position: [4, 0, 0]}
markers: [{name: spot, parent: table, position: [0, 0, 0.2], orientation: [0, 0, 0, 1]}]
allowed: [[table, body]]
