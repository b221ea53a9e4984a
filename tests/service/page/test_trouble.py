"""How the page shows trouble, bursts and stale figures, at desktop and phone widths."""

import re
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from blindrx.service.reports import Tally
from tests.service.page.staged import CLIPPING, LOCKED, SEARCHING, SILENT, WAITING, Staged, staged
from tests.service.page.station import CHROMIUM, browser_page
from tests.service.page.test_page import INKED

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
GREYED = """() => {
  let [node, greyed] = [document.querySelector("#after canvas"), false];
  for (; node; node = node.parentElement) greyed ||= getComputedStyle(node).filter !== "none";
  return greyed;
}"""
CONTRAST = """pill => {
  const context = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (...layers) => {
    for (const layer of layers) (context.fillStyle = layer), context.fillRect(0, 0, 1, 1);
    const linear = (v) => (v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
    const [r, g, b] = [...context.getImageData(0, 0, 1, 1).data].map((v) => linear(v / 255));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  return ["good", "warn", "bad", "calm"].map((tone) => {
    pill.className = tone;
    const style = getComputedStyle(pill);
    const page = getComputedStyle(document.body).backgroundColor;
    const ratio = luminance(style.color) / luminance(page, style.backgroundColor);
    return Math.max(ratio, 1 / ratio);
  });
}"""
# The separate green marks along the history's plot.
MARKS = """canvas => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let [marks, before] = [0, false];
  for (let x = 0; x < width; x++) {
    let green = false;
    for (let n = 4 * x; n < data.length; n += 4 * width) {
      green ||= data[n + 3] > 100 && data[n + 1] > data[n] + 60;
    }
    [marks, before] = [marks + (green && !before), green];
  }
  return marks;
}"""


@pytest.fixture(scope="module")
def tab():
    with browser_page() as page:
        yield page


@pytest.fixture(params=[(1440, "dark"), (390, "light")], ids=["desktop", "phone"])
def page(tab, request):
    errors = []
    tab.on("pageerror", record := lambda error: errors.append(error))
    tab.set_viewport_size({"width": request.param[0], "height": 800})
    tab.emulate_media(color_scheme=request.param[1])
    yield tab
    assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")
    tab.goto("about:blank")
    tab.remove_listener("pageerror", record)
    assert not errors


def test_trouble_comes_first_among_hundreds(page):
    streams = [Staged(f"ch{n}", center_offset=(n - 150) * 3e3) for n in range(300)]
    streams[100].said, streams[200].said, streams[299].said, streams[5].said = (
        CLIPPING,
        SEARCHING,
        SILENT,
        WAITING,
    )
    with staged(streams) as url:
        page.goto(url)
        cards, overall = page.locator("#cards a"), page.locator("#overall")
        expect(overall).to_have_text("297 of 300 streams locked · 1 waiting · 3 in trouble")
        assert overall.evaluate("node => node.scrollWidth <= node.clientWidth")
        assert cards.locator("b").all_inner_texts()[:4] == ["ch299", "ch200", "ch100", "ch0"]
        for n, (tone, words) in enumerate(
            [("bad", "No input for 3 min"), ("warn", "Searching"), ("warn", "clipping")]
        ):
            expect(cards.nth(n)).to_have_class(tone)
            expect(cards.nth(n)).to_contain_text(words)
            expect(cards.nth(n)).to_be_in_viewport(ratio=0.99)
        shown = cards.count()
        assert shown <= 40
        page.click("#more")
        expect(cards).to_have_count(3 * shown)
        page.fill("#find", "CH123")
        expect(cards).to_have_count(1)
        cards.click()
        expect(page).to_have_title("(3) ch123: locked · blindrx")

        waterfall = page.locator("#waterfall canvas")
        expect(page.locator("#waterfall")).to_contain_text("300 streams are marked")
        assert waterfall.evaluate(INKED) > 0.005
        waterfall.click(position={"x": 43, "y": 60})
        expect(page.locator("#name")).to_have_text("ch0")


def test_each_burst_is_marked_and_the_wait_between_them_is_calm(page):
    stream, now = Staged("rx0", WAITING), time.time()
    stream.counts["lock_losses", "signal_gone"] = 16
    for report in range(250):
        tally = Tally()
        if report % 15 == 7 and report < 240:
            tally.update(symbols=2000, runs=1, error_power=20.0)
        stream.history.add(now - 50 + report / 5, WAITING, tally)
    with staged([stream]) as url:
        page.goto(url)
        expect(page.locator("#state")).to_have_text("Waiting")
        expect(page.locator("#last")).to_have_text(
            re.compile(r"Last heard \d+ s ago at 20.0 dB: 2 k symbols")
        )
        expect(page.locator("#history")).to_contain_text("16 runs")
        assert page.locator("#history canvas").evaluate(MARKS) == 16
        assert page.locator(".warn, .bad").count() == 0


def test_nothing_stale_looks_current(page):
    stream = Staged("rx0")
    state = page.locator("#state")
    with staged([stream]) as url:
        page.goto(url)
        expect(state).to_have_text("Locked")
        assert not page.evaluate(GREYED)
        assert min(state.evaluate(CONTRAST)) >= 4.5

        page.click("#pause")
        expect(page).to_have_title("rx0: paused · blindrx")
        expect(page.locator("#paused")).to_contain_text("s ago")
        assert page.evaluate(GREYED)
        page.click("#pause")

        stream.worker.silent_seconds = 5
        expect(state).to_contain_text("Stalled for")
        assert page.evaluate(GREYED)
        stream.worker.silent_seconds = 0
        expect(state).to_have_text("Locked")
        assert not page.evaluate(GREYED)
    expect(page).to_have_title("rx0: offline · blindrx")
    assert page.evaluate(GREYED)


def test_detected_settings_an_unknown_link_and_copying(page):
    given, found = Staged("m\u00e9t\u00e9o"), Staged("found", waveform="auto", symbol_rate=None)
    found.snapshot = given.snapshot
    with staged([given, found]) as url:
        page.goto(f"{url}/#gone%")
        expect(page.locator("#state")).to_have_text("No such stream")
        expect(page.locator("#detail")).to_be_hidden()
        page.get_by_role("link", name="found").click()
        expect(page.locator("#signal")).to_contain_text("single-carrier (detected) · QPSK · 2 kBd (detected)")
        page.goto(f"{url}/#me\u0301te\u0301o")
        expect(page.locator("#signal")).to_contain_text("single-carrier · QPSK · 2 kBd · 1 MS/s")

        page.locator("#figures dd").first.select_text()
        given.said = replace(LOCKED, mer_db=7.0, level_db=-33.0)
        expect(page.locator("#figures")).to_contain_text("33.0 dBFS")
        assert page.evaluate("getSelection().toString()") == "21.0 dB"
        page.click("h1")
        expect(page.locator("#figures dd").first).to_have_text("7.0 dB")
