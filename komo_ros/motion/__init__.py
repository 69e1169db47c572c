"""Task maps, tasks and motion problems. Its public names are in `komo_ros` and `komo_ros.maps`."""
