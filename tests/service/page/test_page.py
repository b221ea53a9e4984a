"""The live page in a real browser."""

import pytest
from playwright.sync_api import expect

from blindrx.sim.radio import Radio
from tests.service.page.station import CHROMIUM, browser_page, station

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
expect.set_options(timeout=60_000)

# The share of a canvas's pixels that are strongly coloured, which axes and labels are not.
INKED = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let n = 0; n < data.length; n += 4) {
    const rgb = data.slice(n, n + 3);
    count += data[n + 3] > 60 && Math.max(...rgb) - Math.min(...rgb) > 60;
  }
  return count / (data.length / 4);
}"""


def test_every_stream_shows_its_state_and_nothing_comes_from_outside():
    radios = {
        "up link": Radio("single-carrier"),
        "wrong": Radio("single-carrier"),
        "off": Radio("single-carrier"),
    }
    with browser_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        with station(radios, silent=["off"], wrong={"constellation": "8psk"}) as service:
            page.goto(f"{service.url}/#up link")
            expect(page.locator("#state")).to_have_text("Locked")
            expect(page.locator("#reason")).to_contain_text("fit 16qam")
            expect(page.locator("#overall")).to_have_text("1 of 3 streams locked · 2 in trouble")
            expect(page.locator('figure[data-state="drawn"]')).to_have_count(7)
            for panel in ("after", "spectrum", "impulse", "response"):
                assert page.locator(f"#{panel} canvas").evaluate(INKED) > 0.002
            assert float(page.locator("#figures dd").first.inner_text().removesuffix("dB")) == pytest.approx(
                29, abs=2
            )

            runs = service.streams["up link"].history.receptions(0)
            assert [run.mer_db for run in runs] == [pytest.approx(29, abs=2)]

            page.get_by_role("link", name="wrong").click()
            expect(page.locator("#state")).to_have_text("Searching")
            expect(page.locator("#reason")).to_contain_text("looks like 16qam: set constellation")
            expect(page.locator("#spectrum")).to_have_attribute("data-state", "drawn")
            expect(page.locator("#after")).to_have_attribute("data-state", "empty")
            page.get_by_role("link", name="off").click()
            expect(page.locator("#state")).to_contain_text("No input for")

            page.set_viewport_size({"width": 390, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= 390

            hostile = "<img src=x onerror=alert(1)>"
            answer = page.request.get(f"{service.url}/view?stream=off").json()
            answer["chosen"]["status"] |= {"reason": hostile, "warnings": [hostile]}
            page.route("**/view?*", lambda route: route.fulfill(json=answer | {"input": hostile}))
            for place in ("#reason", "#warnings", "#signal"):
                expect(page.locator(place)).to_contain_text(hostile)
            assert page.locator("main img").count() == 0
            page.unroute("**/view?*")
            url = service.url
        expect(page.locator("#offline")).to_be_visible()
    assert not errors
    assert all(address.startswith(url) for address in requests)
