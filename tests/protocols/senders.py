"""Transmitters written from the standards, bit by bit, and a receiver that is only a noisy line."""

import binascii
from functools import cache

import numpy as np
from scipy import signal

from blindrx import Output, Status, waveforms
from blindrx.codes import reed_solomon
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.protocols.chain import Chain
from blindrx.protocols.settings import implied

FLAG = "01111110"
PUNCTURING = {"1/2": "11", "2/3": "1101", "3/4": "110110", "5/6": "1101100110", "7/8": "11010101100110"}
"""X and Y in turn."""
SAMPLES_PER_SYMBOL = 4


def bits_of(data):
    return np.unpackbits(np.frombuffer(bytes(data), np.uint8))


def lfsr(opening, taps, count):
    bits = [int(bit) for bit in opening]
    while len(bits) < count:
        bits.append(sum(bits[-tap] for tap in taps) % 2)
    return np.array(bits[:count], np.uint8)


def convolve(bits, rate="1/2", convention="ccsds-uninverted"):
    x, y = (np.convolve(bits, [int(tap) for tap in f"{g:07b}"])[: len(bits)] % 2 for g in (0o171, 0o133))
    y = y if convention.endswith("uninverted") else 1 - y
    coded = np.column_stack([y, x] if convention.startswith("nasa") else [x, y]).ravel()
    return coded[np.resize([keep == "1" for keep in PUNCTURING[rate]], len(coded))]


@cache
def products(polynomial):
    """The field's multiplication table."""
    a, b, table = np.arange(256)[:, None], np.arange(256), 0
    for k in range(8):
        table, a = table ^ a * (b >> k & 1), a << 1 ^ (a >> 7) * polynomial
    return table.astype(np.uint8)


def rs_encode(rows, polynomial, parity, first, step=1):
    """By long division."""
    times, generator, powers = products(polynomial), np.ones(1, np.uint8), [1]
    for _ in range(254):
        powers.append(times[powers[-1], 2])
    for j in range(first, first + parity):
        generator = np.r_[generator, 0] ^ np.r_[0, times[generator, powers[step * j % 255]]]
    rest = np.pad(rows, ((0, 0), (0, parity)))
    for n in range(rows.shape[1]):
        rest[:, n : n + parity + 1] ^= times[rest[:, n, None], generator]
    return np.hstack([rows, rest[:, -parity:]])


def ax25_frame(payload):
    calls = [(b"CQ    ", 0x60), (b"N0CALL", 0x60 | 7 << 1), (b"RELAY ", 0x61)]
    return b"".join(bytes([*(c << 1 for c in call), ssid]) for call, ssid in calls) + b"\x03\xf0" + payload


def ax25(frames, scrambler="g3ruh", idle=8, between=1):
    text = FLAG * idle
    for data in frames:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
        checksum = binascii.crc_hqx(np.packbits(bits).tobytes(), 0xFFFF) ^ 0xFFFF
        text += ("".join(map(str, bits)) + f"{checksum:016b}").replace("11111", "111110") + FLAG * between
    line = [1] * 17
    for bit in np.cumsum([bit == "0" for bit in text + FLAG * idle]).tolist():
        line.append((bit + (line[-12] + line[-17] if scrambler == "g3ruh" else 0)) % 2)
    return np.array(line, np.uint8)


def ccsds(
    frames,
    interleaving=1,
    rs_basis="dual",
    scrambler="ccsds",
    precoding="none",
    code_rate="1/2",
    convolutional="ccsds",
):
    to_line = reed_solomon.dual_basis(0x187, 117) if rs_basis == "dual" else np.arange(256, dtype=np.uint8)
    words = np.argsort(to_line).astype(np.uint8)[np.array([list(frame) for frame in frames])]
    words = words.reshape(len(frames), -1, interleaving).transpose(0, 2, 1)
    coded = rs_encode(words.reshape(-1, words.shape[2]), 0x187, 32, 112, 11)
    blocks = to_line[coded].reshape(len(frames), interleaving, -1).transpose(0, 2, 1).reshape(len(frames), -1)
    generator = {
        "ccsds": ("1" * 8, (1, 3, 5, 8)),
        "ccsds-long": ("00011100011100011", (3, 17)),
        "none": ("0", ()),
    }
    mask = lfsr(*generator[scrambler], 8 * blocks.shape[1])
    filler = np.random.default_rng(0).integers(0, 2, 300, np.uint8)
    framed = [np.r_[bits_of(b"\x1a\xcf\xfc\x1d"), bits_of(block) ^ mask] for block in blocks]
    bits = np.concatenate([filler, *framed, filler[:24]])
    bits = np.bitwise_xor.accumulate(bits) if precoding == "differential" else bits
    if code_rate == "none":
        return bits
    return convolve(bits, code_rate, convolutional if code_rate == "1/2" else "ccsds-uninverted")


def transport_packets(rng, count):
    packets = rng.integers(0, 256, (count, 188), np.uint8)
    packets[:, :3], packets[:, 3] = (0x47, 0x01, 0x00), 0x10 + np.arange(count) % 16
    return packets


def dvb(packets, rate):
    """The coded bits. The last 11 packets stay in the interleaver."""
    mask = np.r_[0xFF, np.packbits(lfsr("000000010101001", (14, 15), 15 + 8 * 1503)[15:])].astype(np.uint8)
    mask[188::188] = 0
    words = rs_encode(packets ^ np.resize(mask, packets.shape), 0x11D, 16, 0).ravel()
    source = np.arange(len(words)) - 204 * (np.arange(len(words)) % 12)
    return convolve(bits_of(words[source]), rate)


def dvb_t_cells(bits, cells, constellation):
    """The inner interleavers and the mapping, for whole symbols from an even one on."""
    lanes = {"qpsk": [0, 1], "16qam": [0, 2, 1, 3], "64qam": [0, 2, 4, 1, 3, 5]}[constellation]
    size = len(lanes)
    dealt = bits[: len(bits) // (cells * size) * cells * size].reshape(-1, 126, size)[..., np.argsort(lanes)]
    y = [
        np.roll(dealt[..., e], -shift, 1).reshape(-1, cells)
        for e, shift in enumerate([0, 63, 105, 42, 21, 84][:size])
    ]
    sizes = np.array({2: [1], 4: [3, 1], 6: [7, 5, 1, 3]}[size])
    i, q = (
        (1.0 - 2 * y[k]) * sizes[sum(bit << n for n, bit in enumerate(y[k + 2 :: 2][::-1]))] for k in (0, 1)
    )
    words = (i + 1j * q) / np.sqrt(2 * np.mean(sizes**2))
    taps, wires = {1512: ([0, 3], "0751826934"), 6048: ([0, 1, 4, 6], "5b30a8692417")}[cells]
    register, order = [0] * len(wires), []
    for n in range(2 << len(wires)):
        register = [*register[1:], sum(register[tap] for tap in taps) % 2] if n != 2 else [1, *register[1:]]
        order.append(
            n % 2 << len(wires)
            | sum(bit << int(to, 16) for bit, to in zip(register[::-1], wires, strict=True))
        )
    order, out = [place for place in order if place < cells], np.empty_like(words)
    out[::2, order], out[1::2] = words[::2], words[1::2, order]
    return out


def bpsk(bits):
    return (1.0 - 2 * bits).astype(np.complex64)


def qpsk(bits):
    return ((1.0 - 2 * bits[: len(bits) // 2 * 2]) / 2**0.5).view(complex).astype(np.complex64)


def on_air(symbols, esn0_db=20, offset=0.002):
    """Pulse-shaped samples, `offset` cycles a sample off tune, with some quiet on each side."""
    pulse = root_raised_cosine(np.arange(-32, 33) / SAMPLES_PER_SYMBOL, 0.35)
    wave = np.pad(signal.upfirdn(pulse / np.linalg.norm(pulse), symbols, SAMPLES_PER_SYMBOL), 2000)
    return noisy(0.1 * wave * np.exp(2j * np.pi * offset * np.arange(len(wave))), esn0_db + 20)


def noisy(symbols, esn0_db, seed=0):
    noise = np.random.default_rng(seed).standard_normal(2 * len(symbols)).view(complex)
    return (symbols + noise * (10 ** (-esn0_db / 10) / 2) ** 0.5).astype(np.complex64)


class Line:
    """Hands symbols to a chain, as a receiver's outputs."""

    def __init__(self, protocol, constellation="bpsk", esn0_db=10.0, symbol_rate=9600, **settings):
        values = {"sample_rate": SAMPLES_PER_SYMBOL * symbol_rate, "symbol_rate": symbol_rate}
        values |= {"protocol": protocol, "constellation": constellation, **settings}
        waveform = "single-carrier"
        if protocol == "dvb-t":
            waveform, values = implied(None, {"protocol": protocol, "sample_rate": 64e6 / 7})
        self.chain = Chain(waveform, waveforms.parse_settings(waveform, values))
        self.constellation = {"oqpsk": "qpsk", "gmsk": "bpsk"}.get(constellation, constellation)
        self.esn0_db, self.frames, self.at = esn0_db, [], 0

    def run(self, symbols, piece=1 << 14, lost=0, ended=True):
        """One run, which begins `lost` symbols after the last. Noise is added."""
        self.at += lost
        symbols = noisy(symbols, self.esn0_db, self.at)
        for start in range(0, len(symbols), piece):
            part = symbols[None, start : start + piece]
            noise = np.full(part.shape, 10 ** (-self.esn0_db / 10), np.float32)
            output = Output(
                part, SAMPLES_PER_SYMBOL * (self.at + start), start > 0, noise, self.constellation
            )
            self.frames += self.chain.process([output], -20, False)[0].frames
        self.frames += [frame for output in self.chain.process([], -20, ended) for frame in output.frames]
        self.at += len(symbols)
        return self

    @property
    def data(self):
        return [frame.data for frame in self.frames]

    @property
    def status(self):
        return self.chain.describe(Status())
