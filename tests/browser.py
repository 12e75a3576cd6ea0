"""Headless Chromium, driven through ChromeDriver's WebDriver protocol on loopback."""

import base64
import json
import os
import shutil
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

PROGRAMS = shutil.which("chromium"), shutil.which("chromedriver")
_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
_NO_OTHER_HOST = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def fetch(address, body=None, method=None):
    """Waits for a server that is still starting."""
    request = urllib.request.Request(address, None if body is None else json.dumps(body).encode(), method=method)
    for _ in range(240):
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read()
        except urllib.error.HTTPError as error:
            raise RuntimeError(error.read()[:500]) from None
        except OSError:
            time.sleep(0.25)
    raise TimeoutError(address)


class Browser:
    def __init__(self, session):
        self.session = session

    def ask(self, command, body=None):
        return json.loads(fetch(f"{self.session}/{command}", body))["value"]

    def open(self, address):
        self.ask("url", {"url": address})

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.ask("goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})

    def run(self, script, *arguments):
        return self.ask("execute/sync", {"script": script, "args": arguments})

    def wait_for(self, script, *arguments):
        """Returns the script's first result that is not empty."""
        for _ in range(240):
            if result := self.run(script, *arguments):
                return result
            time.sleep(0.25)
        raise TimeoutError(script)

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.ask("screenshot")))


@contextmanager
def opened_browser(width=1280, height=800):
    chromium, driver = PROGRAMS
    port = free_port()
    flags = [*_FLAGS.split(), "--disable-component-update", _NO_OTHER_HOST]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    with subprocess.Popen([driver, f"--port={port}"], stdout=subprocess.DEVNULL) as process:
        try:
            wanted = {"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"binary": chromium, "args": flags}}}}
            name = json.loads(fetch(f"http://127.0.0.1:{port}/session", wanted))["value"]["sessionId"]
            browser = Browser(f"http://127.0.0.1:{port}/session/{name}")
            try:
                browser.resize(width, height)
                yield browser
            finally:
                fetch(browser.session, method="DELETE")
        finally:
            process.terminate()
