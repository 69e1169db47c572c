"""The clients of the services that sequences call: a `Services` for the supervisor."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from std_srvs.srv import SetBool, Trigger

from komo_ros.common.errors import InvalidInput
from komo_ros.planning.base.request import Call
from komo_ros.ros.base.process import Process
from komo_ros.ros.base.runtime import call_on
from komo_ros.ros.tuning import TUNING


class ServiceClients:
    """They are the side node's, so that no large message holds an answer up. Use them only while the robot rests."""

    def __init__(self, process: Process) -> None:
        self._process, self._node = process, process.side_node
        self._clients: dict[str, Any] = {}  # by full name, the last used last

    def full_name(self, call: Call) -> str:
        """Return a service's name under the node's namespace and remappings, or refuse it."""
        try:
            return str(self._process.node.resolve_service_name(call.service))
        except RuntimeError:  # whose text is mostly rcl's source files
            raise InvalidInput(f"'{call.service[:100]}' is not a valid name for a service") from None

    def _client(self, call: Call) -> Any:
        name, kind, clients = self.full_name(call), Trigger if call.value is None else SetBool, self._clients

        def create() -> Any:
            # DDS lets a process use a name with only one type.
            for old in [name] if name in clients else list(clients)[: 1 - TUNING.clients_kept]:
                self._node.destroy_client(clients.pop(old))
            return self._node.create_client(kind, name)

        is_there = name in clients and clients[name].srv_type is kind
        clients[name] = client = clients.pop(name) if is_there else call_on(self._node, create)
        return client

    def look_for(self, calls: Sequence[Call]) -> None:
        for call in calls[: TUNING.clients_kept]:
            with contextlib.suppress(Exception):  # its own step will say why
                self._client(call)

    def missing(self, call: Call) -> str:
        client = self._client(call)
        return "" if client.service_is_ready() else f"no std_srvs/{client.srv_type.__name__} serves {client.srv_name}"

    @contextlib.contextmanager
    def calling(self, call: Call) -> Iterator[Callable[[], tuple[bool, str] | None]]:
        client = self._client(call)
        future = client.call_async(Trigger.Request() if call.value is None else SetBool.Request(data=call.value))
        try:
            yield lambda: (future.result().success, future.result().message) if future.done() else None
        finally:
            client.remove_pending_request(future)
