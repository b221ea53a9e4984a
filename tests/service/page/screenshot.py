"""Takes the README's picture of the live page: python -m tests.service.page.screenshot"""

import io
from pathlib import Path

from PIL import Image

from blindrx.sim.radio import Radio
from tests.service.page.station import browser_page, station

PICTURE = Path(__file__).parents[3] / "docs/figures/live-page.png"
ECHOES = [0.8, 0, 0.1, 0.45j, 0, 0, -0.25, 0, 0.12]
RADIOS = {
    "microwave": Radio(
        "single-carrier",
        taps=ECHOES,
        snr_db=27,
        carrier_offset=2100,
        clock_offset_ppm=12,
        doppler=0.2,
        rice_factor=20,
        level_db=-18,
    ),
    "ofdm": Radio("cp-ofdm", snr_db=26, level_db=-18),
    "mimo": Radio("mimo-zp", snr_db=22, level_db=-18),
}

if __name__ == "__main__":
    with station(RADIOS, size=32_768, pause=0.032768) as service, browser_page(color_scheme="dark") as page:
        page.goto(service.url)
        page.wait_for_timeout(50_000)  # so that the history and the waterfall fill their plots
        Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB").save(PICTURE, optimize=True)
