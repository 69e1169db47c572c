"""rclpy's QoS events, whose module and handler have other names on Humble."""

from typing import Any

try:
    from rclpy.event_handler import EventHandler, SubscriptionEventCallbacks
except ImportError:
    from rclpy.qos_event import QoSEventHandler as EventHandler
    from rclpy.qos_event import SubscriptionEventCallbacks

__all__ = ["SubscriptionEventCallbacks", "drop_event_handlers"]


def drop_event_handlers(node: Any) -> None:
    """Each topic's default warning of mismatched QoS is waited on anew at every spin, which slows every answer."""
    for handler in [waitable for waitable in node.waitables if isinstance(waitable, EventHandler)]:
        node.remove_waitable(handler)
