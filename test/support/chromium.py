"""A real browser with no window, driven over its DevTools protocol on loopback."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import time

import pytest

from support import needs

FLAGS = """--headless --no-sandbox --no-proxy-server --no-first-run --disable-background-networking
--disable-component-update --disable-sync --disable-extensions --disable-dev-shm-usage --use-angle=swiftshader
--disable-gpu-compositing --enable-unsafe-swiftshader --remote-debugging-port=0"""
ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
# With no graphics card, each frame costs much.
FEW_FRAMES = """{
    const request = window.requestAnimationFrame.bind(window);
    window.requestAnimationFrame = step => setTimeout(() => request(step), 400);
    window.cancelAnimationFrame = number => clearTimeout(number);
}"""
PATIENCE = 120  # seconds


class Tab:
    def __init__(self, socket):
        self._socket, self._numbers, self._session = socket, itertools.count(), {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)

    def call(self, method, **parameters):
        number = next(self._numbers)
        self._socket.send(json.dumps({"id": number, "method": method, "params": parameters, **self._session}))
        while (answer := json.loads(self._socket.recv(120))).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def until(self, expression):
        deadline = time.monotonic() + PATIENCE
        while not (value := self.value(expression)):
            assert time.monotonic() < deadline, f"{expression}\n{self.value('document.body.innerText')}"
            time.sleep(0.1)
        return value

    def mouse(self, kind, x, y, held=False):
        which = "left" if held or kind != "Moved" else "none"
        buttons = int(held or kind == "Pressed")
        self.call(
            "Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, button=which, buttons=buttons, clickCount=1
        )

    def box(self, element):
        """Wait for an element, which is a JavaScript expression, and return where it is."""
        return self.until(
            f"{element}?.scrollIntoView({{block: 'nearest'}}), {element}?.getBoundingClientRect().toJSON()"
        )

    def press(self, element, along=0.5):
        box = self.box(element)
        for kind in ("Pressed", "Released"):
            self.mouse(kind, box["x"] + along * box["width"], box["y"] + box["height"] / 2)

    def click(self, title):
        self.press(button(title))

    def settle(self, expression):
        """Wait until a value stays the same through some frames."""
        last = []
        while len(last) < 3 or not last[-1] == last[-2] == last[-3]:
            assert len(last) < 100, f"{expression} does not come to rest"
            self.call("Runtime.evaluate", expression="new Promise(requestAnimationFrame)", awaitPromise=True)
            last.append(self.value(expression))


def button(title):
    return f"[...document.querySelectorAll('button')].find(each => each.innerText == {json.dumps(title)})"


@contextlib.contextmanager
def browsing(address, profile, width, height, scale=0.25):
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    command = [program, *FLAGS.split(), ONLY_LOOPBACK, f"--user-data-dir={profile}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            endpoint = next(line.split()[-1] for line in process.stderr if line.startswith("DevTools listening"))
            with needs("websockets.sync.client").connect(endpoint, proxy=None, max_size=None) as socket:
                tab, size = Tab(socket), {"width": width, "height": height}
                tab.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=scale, mobile=False, **size)
                tab.call("Page.enable")
                tab.call("Page.addScriptToEvaluateOnNewDocument", source=FEW_FRAMES)
                tab.call("Page.navigate", url=address)
                yield tab
        finally:
            os.killpg(process.pid, signal.SIGKILL)
