"""Frames, channels and reference receivers for the Wi-Fi tests and measurements."""

import numpy as np

from blindrx import Receiver
from blindrx.codes import viterbi, wlan
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.wifi import layout, transmitter

RATES = {rate.mbps: rate for rate in layout.RATES}
PREAMBLE = 400


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def packet(rng, length=100):
    return transmitter.with_fcs(rng.bytes(length - 4))


def frame(data, mbps):
    return transmitter.frame(data, mbps)[0]


def spaced(*frames, pause=320):
    return np.concatenate([np.pad(samples, (pause, 0)) for samples in (*frames, np.zeros(0))])


def indoor_taps(rng, spread=1.0):
    """Rayleigh taps of unit total power, whose mean power falls by 1/e every `spread` samples of 50 ns."""
    taps = gaussian(rng, 12) * np.exp(-np.arange(12) / spread / 2)
    return taps / np.linalg.norm(taps)


def impair(rng, samples, snr_db, offset=0.0):
    """Adds noise over the whole 20 MHz, relative to unit power, and a carrier offset in Hz."""
    noisy = samples + gaussian(rng, *samples.shape) * 10 ** (-snr_db / 20)
    return noisy * np.exp(2j * np.pi * offset / 20e6 * np.arange(samples.shape[-1]))


def receive(samples, **settings):
    """The outputs, and the counts that are not zero."""
    receiver = Receiver("wifi", **{"sample_rate": 20e6} | settings)
    outputs = receiver.process(samples) + receiver.flush()
    return outputs, {name: count for name, count in receiver.status.counts.items() if count}


def packets(outputs):
    return [output.frame.data for output in outputs]


def decode(soft):
    count = len(soft) // 2
    spans = -(-count // 16)
    out = np.zeros(2 * spans, np.uint8)
    soft = np.pad(soft, (0, 32)).astype(np.float32)
    viterbi.decode(soft, viterbi.gain_for(soft, count), count, viterbi.scratch(count), out)
    return np.unpackbits(out, bitorder="little")[:count]


def known_channel_packet(samples, taps, mbps, length):
    """What a receiver decodes that is told the timing, carrier, channel, header and scrambler state.

    `samples` start at the frame and have no carrier offset. Its soft bits are exact max-log ratios.
    """
    rate = RATES[mbps]
    blocks = samples[PREAMBLE:][: 80 * rate.blocks(length)].reshape(-1, 80)[:, 16:]
    response = np.fft.fft(taps, 64)[list(wlan.DATA_CARRIERS)] * np.sqrt(64 / 52)
    z = np.fft.fft(blocks, norm="ortho")[:, wlan.DATA_CARRIERS] / response
    bits = max(rate.carrier_bits // 2, 1)
    axes = np.stack([z.real, z.imag][: rate.carrier_bits // bits], axis=-1)
    index = np.arange(2**bits)
    levels = (2 * index + 1 - 2**bits) * (np.sqrt(1.5 / (4**bits - 1)) if rate.carrier_bits > 1 else 1)
    costs = (axes[..., None] - levels) ** 2 * abs(response[:, None, None]) ** 2
    ones = [(index ^ index >> 1) >> bit & 1 == 1 for bit in reversed(range(bits))]
    ratios = np.stack([costs[..., ~one].min(-1) - costs[..., one].min(-1) for one in ones], axis=-1)
    soft = np.pad(ratios.reshape(len(z), -1), ((0, 0), (0, 1)))[:, rate.placement()].ravel()
    scrambled = decode(soft[: 2 * (22 + 8 * length)])
    plain = scrambled ^ np.resize(wlan.scrambler_sequence(0x5D), len(scrambled))
    return np.packbits(plain[16:-6], bitorder="little").tobytes()


def error_rates(rng, mbps, snr_db, count, length=1000, spread=0.0):
    """The packet error rates of the receiver and of the known-channel one, on the same samples."""
    data = packet(rng, length)
    sent, receiver, ours, ideal = frame(data, mbps), Receiver("wifi", sample_rate=20e6), 0, 0
    for _ in range(count):
        taps, pause = indoor_taps(rng, spread) if spread else np.ones(1), rng.integers(320, 400)
        heard = impair(rng, spaced(np.convolve(sent, taps), pause=pause), snr_db)
        ideal += known_channel_packet(heard[pause:], taps, mbps, length) != data
        heard *= np.exp(
            2j * np.pi * (rng.uniform(-200e3, 200e3) / 20e6 * np.arange(len(heard)) + rng.random())
        )
        ours += packets(receiver.process(heard) + receiver.flush()) != [data]
    return ours / count, ideal / count


def training_only_error(samples, output):
    """The error power of a frame's symbols with the usual receiver.

    That takes the carrier offset and a least-squares channel from the long training. It is given the best
    phase for each block, from all its carriers.
    """
    blocks = output.symbols.size // 48
    x = samples[output.input_index - 212 :][: 208 + 80 * blocks].astype(complex)
    x *= np.exp(-1j * np.angle(np.vdot(x[:64], x[64:128])) / 64 * np.arange(len(x)))
    response = np.fft.fft(x[:64] + x[64:128])[list(wlan.DATA_CARRIERS)] / 2
    response *= [wlan.LONG_TRAINING[k] for k in wlan.DATA_CARRIERS]
    z = np.fft.fft(x[208:].reshape(-1, 80)[:, 16:])[:, wlan.DATA_CARRIERS] / response
    sent = alphabet_of(output.constellation).decide(output.symbols).reshape(z.shape)
    z *= np.exp(-1j * np.angle(np.sum(z * sent.conj(), axis=1, keepdims=True)))
    return np.mean(abs(z - sent) ** 2)
