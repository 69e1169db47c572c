"""Jog the tool from the keyboard, through the node's servo.

Start the node first, with `ros2 launch komo_ros planner.launch.py`. Keys may also be piped in; each counts for 0.1 s.
"""

import contextlib
import os
import select
import sys
import termios
import time
import tty

import rclpy
from geometry_msgs.msg import TwistStamped
from komo_interfaces.msg import ServoStatus, Status
from komo_interfaces.srv import StartServo, StopServo
from rclpy.signals import SignalHandlerOptions

SPEED = 0.1  # metres a second
KEYS = {"w": ("x", 1), "s": ("x", -1), "a": ("y", 1), "d": ("y", -1), "r": ("z", 1), "f": ("z", -1)}


def pressed_keys():
    """Yield each key until q is pressed, and an empty text whenever none has come for a moment."""
    with contextlib.ExitStack() as cleanup:
        if sys.stdin.isatty():
            cleanup.callback(termios.tcsetattr, 0, termios.TCSAFLUSH, termios.tcgetattr(0))
            tty.setcbreak(0)
        while True:
            if not select.select([0], [], [], 0.02)[0]:
                yield ""
            elif (key := os.read(0, 1)) in (b"", b"q"):
                return
            else:
                yield key.decode(errors="replace")
                if sys.stdin.isatty():
                    termios.tcflush(0, termios.TCIFLUSH)  # a held key repeats, and must not pile up


def call(kind, name, **fields):
    client = node.create_client(kind, f"komo_planner/servo/{name}")
    client.wait_for_service()
    rclpy.spin_until_future_complete(node, answer := client.call_async(kind.Request(**fields)))
    print(answer.result().status.message)
    return answer.result().status.code


def show(status):
    if [status.code] != codes[-1:]:
        codes.append(status.code)
        print(status.message, flush=True)


rclpy.init(signal_handler_options=SignalHandlerOptions.NO)  # so that Ctrl-C still lets the servo be stopped
node, codes = rclpy.create_node("keyboard_jogging"), []
twists = node.create_publisher(TwistStamped, "komo_planner/servo/twist", 1)
node.create_subscription(ServoStatus, "komo_planner/servo/status", show, 10)

assert call(StartServo, "start", go_round=False) == Status.SUCCESS
print("w and s move along x, a and d along y, r and f along z. q ends this.", flush=True)
try:
    for key in pressed_keys():
        twist, until = TwistStamped(), time.monotonic() + 0.1 * (key in KEYS)
        if key in KEYS:
            setattr(twist.twist.linear, KEYS[key][0], KEYS[key][1] * SPEED)  # with no frame_id, in the root's axes
        twists.publish(twist)
        rclpy.spin_once(node, timeout_sec=0.0)
        while time.monotonic() < until:  # a target that is not repeated gets stale, and the arm stops
            twists.publish(twist)
            time.sleep(0.02)
finally:
    stopped = call(StopServo, "stop")
assert stopped == Status.SUCCESS
