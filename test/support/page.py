"""The page of `komo plan --view`, as a visitor uses it."""

import contextlib
import json
import re
import signal

import numpy as np

from support.chromium import browsing, button
from support.command import KOMO, started

STATUS = "document.getElementById('status')"
NOW = "document.getElementById('now')"
PROBLEM = "[...document.querySelectorAll('label')].find(each => each.innerText == 'Problem')?.control"
OPTIONS = "[...document.querySelectorAll('[role=option]')].filter(each => each.offsetParent)"
TRACK = "document.querySelector('.mantine-Slider-track')"
SCENE = "window.__viserMutable"
NODES = "Object.entries(window.__viserSceneTree.getState())"


class Page:
    def __init__(self, tab):
        self.tab = tab
        tab.box(STATUS)
        tab.value("document.querySelector('.mantine-Notifications-root:has(button)')?.remove()")  # of software WebGL

    def reads(self, words, element="document.body"):
        """Wait for some words, and return all of the element's text."""
        return self.tab.until(f"{element}?.innerText.includes({json.dumps(words)}) && {element}.innerText")

    def says(self, words):
        """Wait for some words in the status, and return its colour."""
        color = self.tab.until(f"{STATUS}?.innerText.includes({json.dumps(words)}) && {STATUS}.style.color")
        red, green, blue = map(int, re.findall(r"\d+", color))
        return "green" if green > 2 * red else "grey" if red < 2 * blue else "red" if red > 3 * green else "amber"

    def open(self, name, words="SUCCESS"):
        """Show a problem as it was planned."""
        self.tab.press(PROBLEM)
        self.tab.press(f"{OPTIONS}.find(each => each.innerText.includes({json.dumps(name)}))")
        self.tab.until(f"{PROBLEM}.value.includes({json.dumps(name)}) && !{OPTIONS}.length")
        return self.says(words)

    def scrub(self, along):
        """Click on the slider, and wait until the timeline has paused at that share of its time."""
        self.tab.press(TRACK, along)
        times = f"{NOW}.innerText.match(/[0-9.]+/g)"
        self.tab.until(f"!!{button('Play')} && Math.abs({times}[0] / {times}[1] - {along}) < 0.03")

    def places(self, group):
        """Return the positions (N, 3) of the meshes of a group of items."""
        found = f"{NODES}.filter(([name, node]) => name.startsWith('/{group}/') && node?.message.type == 'MeshMessage')"
        poses = self.tab.value(f"{found}.map(([name]) => {SCENE}.nodePoseData[name]?.position ?? [0, 0, 0])")
        return np.reshape(poses, (-1, 3))

    def on_screen(self, point):
        """Return the pixel at which the browser's camera shows a point of the root frame."""
        return self.tab.value(
            f"""{{
            const {{camera, canvas, nodeRefFromName}} = {SCENE}, box = canvas.getBoundingClientRect();
            const at = nodeRefFromName[''].localToWorld(camera.position.clone().set(...{np.asarray(point).tolist()}));
            at.project(camera);
            [box.x + box.width * (1 + at.x) / 2, box.y + box.height * (1 - at.y) / 2]
            }}"""
        )

    def settle(self):
        """Wait until the camera and the handle rest."""
        self.tab.settle(f"[{SCENE}.camera.matrixWorld.elements, {SCENE}.nodePoseData['/goal'].position]")

    def grab(self, point):
        self.settle()
        self.tab.mouse("Moved", *self.on_screen(point))
        self.tab.mouse("Pressed", *self.on_screen(point))

    def pull(self, point):
        self.tab.mouse("Moved", *self.on_screen(point), held=True)

    def release(self, point):
        self.tab.mouse("Released", *self.on_screen(point))


@contextlib.contextmanager
def viewing(file, profile, width=1024, height=768, **options):
    with started([*KOMO, "plan", file, "--view", "--set", "deadline=120"]) as process:
        address = next(re.search(r"http://127\.0\.0\.1:\d+", line)[0] for line in process.stdout if "Open" in line)
        with browsing(address, profile, width, height, **options) as tab:
            yield Page(tab)
        process.send_signal(signal.SIGINT)
        output = process.communicate(timeout=60)[0]
        assert process.returncode in (0, 1) and "Traceback" not in output, output
