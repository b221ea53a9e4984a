"""A live service with simulated radios, and a headless browser to look at it."""

import shutil
import threading
import time
from contextlib import ExitStack, closing, contextmanager

from playwright.sync_api import sync_playwright

from blindrx.service import Service, parse_config
from blindrx_transport import IqPublisher

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


@contextmanager
def browser_page(**options):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        with closing(browser):
            page = browser.new_page(**{"viewport": {"width": 1440, "height": 860}} | options)
            page.set_default_timeout(60_000)
            yield page


@contextmanager
def station(radios, silent=(), size=8192, pause=0.05, **overrides):
    """Serves a stream for each radio, by name. Those in `silent` send nothing.

    `overrides` holds, by name, settings that differ from the radio's.
    """
    with ExitStack() as stack:
        senders, streams, stop = {}, {}, threading.Event()
        for name, radio in radios.items():
            sender = stack.enter_context(
                closing(IqPublisher("tcp://127.0.0.1:0", radio.settings.sample_rate))
            )
            own = {"input": sender.endpoint, "waveform": radio.waveform, "max_delay": 60, "idle_flush": 10}
            own["overload"] = "wait"  # so that the simulator's pace is not judged
            senders[name], streams[name] = sender, radio.values | own | overrides.get(name, {})
        config = parse_config({"output": "tcp://127.0.0.1:0", "http": "127.0.0.1:0", "streams": streams})
        service = stack.enter_context(Service(config))
        assert service.wait_until_ready(600)

        def play():
            due = time.monotonic()
            while not stop.is_set():
                for name in radios.keys() - set(silent):
                    senders[name].send(radios[name].read(size)[0])
                due = max(due + pause, time.monotonic() - 1)
                time.sleep(max(due - time.monotonic(), 0))

        thread = threading.Thread(target=play)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield service
