"""The servo's scene in the control process: the node's, and the space that other groups have reserved."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from komo_ros.collision.scene import Scene
from komo_ros.servo.servo import Servo
from komo_ros.supervisor.swept_volume import Sweep, with_sweeps
from komo_ros.supervisor.tuning import TUNING


class SceneNews(NamedTuple):
    """All the shapes of the `scene` are prepared. The servo must rest while there is a reason for `waiting`."""

    scene: Scene
    sweeps: Sequence[Sweep] = ()
    waiting: str = ""


class ServoSurroundings:
    """Keeps a servo in the latest `news`, with the joints outside its group where they are measured.

    Another group's sweep joins the scene only once the servo's last command is clear of it, so it never makes the servo
    stop short. `accepted` has the time at which each did, by its number.
    """

    def __init__(self, news: SceneNews, locked: Mapping[str, float], drift: float) -> None:
        self.news, self.scene, self.locked, self._drift = news, news.scene, locked, drift
        self.accepted: dict[int, float] = {}
        self._applied: SceneNews | None = None
        self._retry_at = 0.0

    @property
    def waiting(self) -> str:
        """Why the servo must rest, or nothing."""
        if any(sweep.is_running and sweep.number not in self.accepted for sweep in self.news.sweeps):
            return "another group's motion has yet to pass close by"
        return self.news.waiting

    def update(self, servo: Servo, locked: Mapping[str, float], now: float) -> None:
        """Bring the servo's scene up to date."""
        news = self.news
        has_moved = any(abs(value - self.locked.get(name, 0.0)) > self._drift for name, value in locked.items())
        if news is not self._applied or (now >= self._retry_at and len(self.accepted) < len(news.sweeps)):
            self._accept(servo, locked, now)
            taken = [sweep for sweep in news.sweeps if sweep.number in self.accepted]
            self.scene = with_sweeps(news.scene, taken) if taken else news.scene
        elif not has_moved:
            return
        self._applied, self.locked = news, locked
        servo.set_scene(self.scene, locked)

    def _accept(self, servo: Servo, locked: Mapping[str, float], now: float) -> None:
        scene, sweeps, _ = self.news
        self.accepted = {
            sweep.number: self.accepted.get(sweep.number, now)
            for sweep in sweeps
            if sweep.number in self.accepted or servo.is_proven_in(with_sweeps(scene, [sweep]), locked)
        }
        self._retry_at = now + TUNING.sweep_period
