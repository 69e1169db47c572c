"""The former home of `ResolvedRequest`."""

from komo_ros.supervisor.request import ResolvedRequest

__all__ = ["ResolvedRequest"]
