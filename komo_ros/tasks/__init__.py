"""What can be asked of a motion: task maps and tasks. Its public names are in `komo_ros` and `komo_ros.maps`."""
