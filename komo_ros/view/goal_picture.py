"""The dragged goal's part of the picture: green when its plan is valid, and red with the reason when not."""

from collections.abc import Mapping

import numpy as np

from komo_ros.description.pose import Pose
from komo_ros.view.cell import Situation, is_at
from komo_ros.view.drawing import Outcome
from komo_ros.view.handle import Handle
from komo_ros.view.items import GREEN, GREY, RED, Item, Label, faded
from komo_ros.view.live_plan import Answer
from komo_ros.view.solids import ghost
from komo_ros.view.standing import GONE, Sight


def _lone_hand(outcome: Outcome, frame: str, target: Pose) -> list[Item]:
    """Return the hand where it was dragged to, for a goal that no state of the arm belongs to."""
    world, start = outcome.setting
    mount, shift = world.skeleton.mount, target.matrix @ np.linalg.inv(world.transform(frame, start))
    hand = {mount(frame).carrier}
    for carrier, parent in enumerate(world.skeleton.carriers["parent"].tolist()):
        if parent in hand:
            hand.add(carrier)
    solids = ghost(world, start, "contact", faded(RED, 0.45))
    return [solid._replace(pose=shift @ solid.pose) for solid in solids if mount(solid.name).carrier in hand]


def _of_answer(answer: Answer, sight: Sight) -> tuple[list[Item], str]:
    """Return an answer's items and its sentence. The handle stands in place of the target's axes."""
    assert answer.standing is not None
    outcome, items = answer.standing.outcome, [item for item in sight.items if item.group not in ("target", "reason")]
    if sight.valid:
        return items, f"valid: {outcome.duration:.3g} s"
    if not items and isinstance(answer.wish.target, Pose):
        items = _lone_hand(outcome, answer.wish.frame, answer.wish.target)
    return items, next(item.text for item in sight.items if isinstance(item, Label))


class GoalPicture:
    """`shown` is the answer that the last sight was of, if that was valid."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._source, self._sight = handle, GONE, GONE
        self._drawn: tuple[object, ...] = ()
        self.shown: Answer | None = None

    def look(self, now: Situation) -> Sight:
        """Return what to show. While that stays the same, it is the same object."""
        handle, wish, answer, sight = self._handle, self._handle.live.wish, self._handle.live.answer, GONE
        if wish.target is None or now.executing or (answer is not None and answer.wish[:2] != wish[:2]):
            answer = None
        # While the goal is dragged its plan lags a little. But one that clients have kept waiting is not shown.
        if answer is not None and answer.wish is not wish and handle.live.waits:
            answer = None
        if answer is not None and answer.standing is not None:
            start = answer.standing.outcome.request.start
            assert isinstance(start, Mapping)
            sight = answer.standing.within(now.scene) if is_at(now.state, start) else GONE
        drawn = wish.target is None, answer, handle.notice, handle.pose(), handle.live.waits, now.executing
        if drawn != self._drawn or sight is not self._source:
            self._drawn, self._source, self.shown = drawn, sight, answer if sight.valid else None
            self._sight = self._drawing(answer, sight, now.executing)
        return self._sight

    def _drawing(self, answer: Answer | None, sight: Sight, executing: bool) -> Sight:
        handle, items = self._handle, list[Item]()
        if answer is not None and sight is not GONE:
            (items, text), color = _of_answer(answer, sight), GREEN if sight.valid else RED
        elif answer is not None and answer.remark:
            text, color = answer.remark, RED if answer.final else GREY
        elif handle.live.wish.target is None or executing:
            text, color = "", GREY
        else:
            text, color = "waiting for a client's request" if handle.live.waits else "planning", GREY
        if handle.notice:
            text, color = handle.notice, RED
        if text:
            items = [*items, Label("status", text, np.array(handle.pose().position), color)]
        return sight._replace(items=[item._replace(group=f"goal_{item.group}") for item in items])
