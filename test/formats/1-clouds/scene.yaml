obstacles:
  - {name: scan, shape: cloud, cloud: post.pcd}
  - name: survey
    shape: cloud
    cloud: post.ply
    radius: 0.02
    scale: 0.001
    position: [0, 0, 1]
