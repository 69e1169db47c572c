"""Timers, QoS and QoS events, as the nodes use them. The events' module and handler have other names on Humble."""

from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile

try:
    from rclpy.event_handler import EventHandler, SubscriptionEventCallbacks
except ImportError:
    from rclpy.qos_event import QoSEventHandler as EventHandler
    from rclpy.qos_event import SubscriptionEventCallbacks

__all__ = ["LATCHED", "SubscriptionEventCallbacks", "drop_event_handlers", "node_time", "wall_timer"]

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def node_time(node: Any) -> float:
    """Return a node's time in seconds, which stands still while a simulator is paused."""
    return float(node.get_clock().now().nanoseconds) / 1e9


def wall_timer(node: Any, period: float, callback: Callable[[], None]) -> Any:
    """Return a timer that goes on while a simulator is paused."""
    return node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def drop_event_handlers(node: Any) -> None:
    """Each topic's default warning of mismatched QoS is waited on anew at every spin, which slows every answer."""
    for handler in [waitable for waitable in node.waitables if isinstance(waitable, EventHandler)]:
        node.remove_waitable(handler)
