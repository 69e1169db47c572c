"""A threaded rclpy client, which drops an acceptance that comes before its sending thread has returned."""

import sys

import pytest
from komo_interfaces.action import Execute, MoveTo, RunSequence
from rclpy.action import ActionClient

from komo_ros import Status

from support.rig import expect
from support.ros_harness import until, wait


class CountingClient(ActionClient):
    acceptances = 0

    async def execute(self, taken_data):
        await super().execute(taken_data)
        self.acceptances += "goal" in taken_data


def connect(rig, kind, name):
    node = rig.client.node
    client = wait(node.executor.create_task(CountingClient, node, kind, f"komo_planner/{name}"))
    until(client.server_is_ready)
    return client


def send_and_stall(client, goal):
    """Send a goal, and stand still where the system may pause this thread, until the acceptance has been dropped."""
    before = client.acceptances

    def stall(_frame, event, function):
        if event == "c_return" and function.__name__ == "send_goal_request":
            until(lambda: client.acceptances > before)

    sys.setprofile(stall)
    try:
        future = client.send_goal_async(goal)
    finally:
        sys.setprofile(None)
    assert client.acceptances > before
    return future


@pytest.mark.parametrize(("kind", "name"), [(MoveTo, "move_to"), (Execute, "execute"), (RunSequence, "run_sequence")])
def test_a_client_that_drops_the_acceptance_still_gets_its_result(rig, kind, name):
    handle = wait(send_and_stall(connect(rig, kind, name), kind.Goal()))
    assert handle.accepted and wait(rig.client.result_of(handle)).result.status.code != Status.SUCCESS


def test_an_acceptance_is_not_repeated_to_a_client_that_asked_for_the_result(rig):
    prompt, slow = (connect(rig, MoveTo, "move_to") for _ in range(2))
    results = []
    sent = wait(rig.client.node.executor.create_task(prompt.send_goal_async, MoveTo.Goal(group="none")))
    sent.add_done_callback(lambda _: results.append(sent.result().get_result_async()))
    expect(wait(until(lambda: results)[0]).result, Status.INVALID_REQUEST)
    before = prompt.acceptances
    wait(send_and_stall(slow, MoveTo.Goal()))
    until(lambda: slow.acceptances == 3)  # all that a later goal gets
    assert prompt.acceptances == before
