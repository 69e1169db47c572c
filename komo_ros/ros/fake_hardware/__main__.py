"""`python -m komo_ros.ros.fake_hardware`."""

from komo_ros.ros.fake_hardware import main

main()
