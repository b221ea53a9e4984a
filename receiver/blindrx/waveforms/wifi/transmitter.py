"""802.11a frames at all eight rates, in plain NumPy."""

import struct
import zlib

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.codes import wlan
from blindrx.codes.viterbi import GENERATORS
from blindrx.dsp import ofdm
from blindrx.waveforms.wifi import layout
from blindrx.waveforms.wifi.settings import Settings

_PAUSE = 320  # SIFS, the shortest pause between frames
_PAYLOAD_BYTES = (100, 600)
# A data frame between locally administered addresses, and LLC/SNAP with the experimental EtherType.
_MAC_HEADER = bytes.fromhex("0800 0000 020000000001 020000000002 020000000003")
_SNAP_HEADER = bytes.fromhex("aaaa03 000000 88b5")


def with_fcs(body: bytes) -> bytes:
    return body + struct.pack("<I", zlib.crc32(body))


def _bits(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def encode(bits: Array) -> Array:
    """The rate-1/2 code's outputs A, B, A, B..., from the zero state."""
    taps = (generator >> np.arange(6, -1, -1) & 1 for generator in GENERATORS)
    return np.stack([np.convolve(bits, row)[: len(bits)] % 2 for row in taps], axis=1).ravel()


def _carriers(bits: Array, rate: layout.Rate) -> Array:
    """Codes, punctures, interleaves and Gray-maps whole blocks, to (blocks, 48) symbols."""
    places = rate.placement()
    coded = encode(bits).reshape(-1, len(places))[:, places >= 0]
    sent = coded[:, np.argsort(places[places >= 0])]
    if rate.carrier_bits == 1:
        return np.asarray(2 * sent - 1, complex)
    half = rate.carrier_bits // 2
    binary = np.bitwise_xor.accumulate(sent.reshape(len(sent), layout.DATA, 2, half), axis=-1)
    levels = 2 * binary @ 2 ** np.arange(half - 1, -1, -1) + 1 - 2**half
    return np.asarray(levels @ np.array([1, 1j]) * np.sqrt(1.5 / (4**half - 1)))


def frame(packet: bytes, mbps: int, scrambler_state: int = 0x5D) -> tuple[Samples, Samples]:
    """The unit-power samples of a frame at 20 MS/s, and its data symbols. `packet` includes its FCS."""
    rates = {rate.mbps: rate for rate in layout.RATES}
    if mbps not in rates:
        raise ValueError(f"the rate is {mbps} Mb/s, and must be one of {', '.join(map(str, rates))}")
    if not 1 <= len(packet) <= layout.LONGEST_PACKET:
        raise ValueError(f"the packet has {len(packet)} bytes, and must have 1 to {layout.LONGEST_PACKET}")
    rate = rates[mbps]
    field = rate.code | len(packet) << 5
    signal = _bits((field | field.bit_count() % 2 << 17).to_bytes(3, "little"))

    tail = layout.SERVICE_BITS + 8 * len(packet)
    bits = np.resize(wlan.scrambler_sequence(scrambler_state), rate.blocks(len(packet)) * rate.block_bits)
    bits[layout.SERVICE_BITS : tail] ^= _bits(packet)
    bits[tail : tail + layout.TAIL_BITS] = 0
    symbols = _carriers(bits, rate)

    bins = np.outer(np.resize(wlan.POLARITY, len(symbols) + 1), ofdm.spectrum(wlan.PILOTS))
    bins[:, wlan.DATA_CARRIERS] = np.vstack([_carriers(signal, layout.RATES[0]), symbols])
    short, long = (ofdm.modulate(ofdm.spectrum(t), 0) for t in (wlan.SHORT_TRAINING, wlan.LONG_TRAINING))
    samples = np.concatenate([np.resize(short, 160), long[32:], long, long, ofdm.modulate(bins, wlan.PREFIX)])
    samples *= np.sqrt(wlan.FFT_SIZE / len(wlan.USED_CARRIERS))
    return samples.astype(np.complex64), symbols.ravel().astype(np.complex64)


class Transmitter:
    """Sends data frames of random contents, at either of the two rates that use `constellation`."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.rate = settings.channel_width
        self._rates = [rate.mbps for rate in layout.RATES if rate.constellation == settings.constellation]
        self._rng, self._sequence = rng, 0

    def send(self, least: int) -> tuple[Samples, Samples]:
        pieces, count = [], 0
        while count < max(least, 1):
            pieces.append(self._next_frame())
            count += len(pieces[-1][0])
        samples, symbols = (np.concatenate(parts)[None] for parts in zip(*pieces, strict=True))
        return samples, symbols

    def _next_frame(self) -> tuple[Samples, Samples]:
        rng, self._sequence = self._rng, (self._sequence + 1) % 4096
        headers = _MAC_HEADER + struct.pack("<H", self._sequence << 4) + _SNAP_HEADER
        packet = with_fcs(headers + rng.bytes(int(rng.integers(*_PAYLOAD_BYTES))))
        samples, symbols = frame(packet, int(rng.choice(self._rates)), int(rng.integers(1, 128)))
        return np.pad(samples, (0, _PAUSE)) * np.float32(np.sqrt(1 + _PAUSE / len(samples))), symbols
