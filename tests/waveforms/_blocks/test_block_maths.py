"""The block maths against dense, plain references."""

import numpy as np
import pytest
from scipy import linalg

from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.buffer import SampleBuffer
from blindrx.sim.channel import gaussian
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.carrier import find_carrier
from blindrx.waveforms._blocks.acquire.presence import shows_blocks
from blindrx.waveforms._blocks.acquire.refine import from_channel, from_symbols
from blindrx.waveforms._blocks.equalizer import design
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink, precoder_matrix
from blindrx.waveforms._blocks.methods.statistics import BlockStatistics
from blindrx.waveforms._blocks.taps import fit_taps
from blindrx.waveforms._blocks.track.tracker import BlockSolution

QPSK = alphabet_of("qpsk")
LINKS = {  # format, antennas, taps
    "zero": (BlockFormat(precoder_matrix("hadamard", 8), 3), 1, 4),
    "long": (BlockFormat(precoder_matrix("ofdm", 6), 2), 2, 11),
    "cyclic": (BlockFormat(precoder_matrix("ofdm", 16), 2, cyclic=True), 2, 7),
    "layers": (BlockFormat(np.diag(np.sqrt([1.4, 0.8, 0.8] * 3)), 3, layers=4), 8, 3),
}


def send(rng, format, taps, blocks, noise=0.0, alphabet=QPSK):
    symbols = rng.choice(alphabet.points, (format.layers, blocks, format.size))
    sent = format.encode(symbols)
    clean = np.array([sum(map(np.convolve, sent, row)) for row in taps])[:, : sent.shape[1]]
    return clean + np.sqrt(noise) * gaussian(rng, *clean.shape), symbols


def draw(name, blocks, noise):
    rng = np.random.default_rng(3)
    format, antennas, length = LINKS[name]
    taps = gaussian(rng, antennas, format.layers, length).astype(complex) / np.sqrt(length)
    return format, taps, *send(rng, format, taps, blocks, noise)


@pytest.mark.parametrize("name", LINKS)
def test_design_is_the_wiener_filter_of_its_window(name):
    format, taps, _, _ = draw(name, 1, 0)
    equalizer, period, size = design(format, taps, 0.05), format.period, format.size
    stream = np.kron(np.eye(11), format.shaping)
    window = 5 * period + equalizer.start + np.arange(equalizer.weights.shape[-1])
    mixing = np.block(
        [[linalg.convolution_matrix(h, len(stream))[window] @ stream for h in row] for row in taps]
    )
    own = mixing[:, [(11 * k + 5) * size + m for k in range(format.layers) for m in range(size)]]
    wiener = np.linalg.solve(mixing @ mixing.conj().T + 0.05 * np.eye(len(mixing)), own).conj().T
    gains = (wiener @ own).diagonal().real
    assert np.allclose(equalizer.weights.reshape(wiener.shape), wiener / gains[:, None])
    assert np.allclose(equalizer.noise.ravel(), 1 / gains - 1)


@pytest.mark.parametrize("name", ["zero", "layers"])
def test_zero_forcing_is_exact_whatever_noise_it_expects(name):
    format, taps, branches, symbols = draw(name, 20, 0)
    outputs, offset = design(format, taps, 0.1, zero_forcing=True).apply(branches, 0, format.period)
    assert offset == 0
    assert np.allclose(outputs, symbols, atol=1e-6)


@pytest.mark.parametrize("name", LINKS)
def test_taps_are_exact_without_noise(name):
    format, taps, branches, symbols = draw(name, 30, 0)
    fitted = fit_taps(branches[:, 5:], -5, format.encode(symbols), taps.shape[2])
    assert np.allclose(fitted.taps, taps, atol=1e-6)


@pytest.mark.parametrize(
    ("precoder", "name", "frequency"),
    [
        ("identity", "256qam", 0.11),
        ("identity", "bpsk", -0.2),
        ("ofdm", "8psk", 0.01),
        ("hadamard", "16qam", -0.1),
    ],
)
def test_carrier_phase_and_gain_are_found(precoder, name, frequency):
    rng, alphabet = np.random.default_rng(1), alphabet_of(name)
    format = BlockFormat(precoder_matrix(precoder, 16), 4)
    symbols = rng.choice(alphabet.points, (1, 200, 16))
    turned = 7j * format.encode(symbols) * np.exp(2j * np.pi * frequency * np.arange(4000) + 0.3j)
    found, outputs, _ = find_carrier(
        turned.reshape(1, 200, 20)[..., :16] @ format.decoder.T, format, alphabet
    )
    assert found == pytest.approx(frequency, abs=1e-6)
    assert np.allclose((outputs / symbols) ** alphabet.symmetry, 1, atol=0.02)


@pytest.mark.parametrize("name", LINKS)
def test_a_rough_channel_is_refined_and_the_kernel_repeats_its_symbols(name):
    format, taps, branches, _ = draw(name, 200, 0.003)
    window = (branches * np.exp(2j * np.pi * 4e-4 * np.arange(branches.shape[1]))).astype(np.complex64)
    rough = taps * (1 + 0.1 * gaussian(np.random.default_rng(0), *taps.shape))
    link = BlockLink(format, QPSK, taps.shape[2] - 1)
    fit = from_symbols(Capture.of(window, 1), link, *from_channel(window, format, 0, rough, 0.02))
    assert fit.frequency == pytest.approx(4e-4, abs=3e-6)
    assert fit.noise == pytest.approx(0.003, rel=0.1)

    buffer = SampleBuffer(len(window))
    buffer.append(window)
    stretch = BlockSolution(fit, 0, 1.0)(0).advance(buffer.view(), True)
    assert not stretch.verdicts.any()
    count = stretch.bounds[1]
    for ours, reference in zip(stretch.symbols, fit.symbols, strict=True):  # but for its own phase and gain
        ratios = ours[:count] / reference.ravel()[:count]
        assert np.allclose(ratios, ratios[0], atol=0.02)
    errors = abs(stretch.symbols - QPSK.decide(stretch.symbols)) ** 2
    assert np.mean(errors / stretch.noise) == pytest.approx(1, abs=0.1)


def test_symbols_one_step_out_are_put_right_and_noise_is_refused():
    rng, format = np.random.default_rng(2), BlockFormat(np.eye(16), 4)
    branches, sent = send(rng, format, np.ones((1, 1, 1)), 80, 0.01)
    capture, link = Capture.of(branches, 1), BlockLink(format, QPSK, 4)
    blocks = np.roll(branches, 1).reshape(1, 80, 20)
    for step in (-1, 0, 1):
        fit = from_symbols(capture, link, step, blocks[..., 1 + step : 17 + step])
        assert fit.verified(False)
        assert abs(np.vdot(fit.symbols[:, -60:], sent[:, -60:])) > 0.95 * 60 * 16
    fit = from_symbols(capture, link, 0, gaussian(rng, 1, 80, 16))
    assert not (fit and fit.verified(False))


@pytest.mark.parametrize("name", LINKS)
def test_blocks_show_and_noise_does_not(name):
    format, taps, branches, _ = draw(name, 200, 0.1)
    link, rng = BlockLink(format, QPSK, taps.shape[2] - 1), np.random.default_rng(0)
    assert shows_blocks(branches, link, 1)
    assert sum(shows_blocks(gaussian(rng, *branches.shape), link, 1) for _ in range(50)) <= 1


def test_statistics_are_a_weighted_covariance_however_they_are_cut():
    branches = gaussian(np.random.default_rng(0), 2, 200).astype(complex)
    statistics = BlockStatistics(2, 7, -2, 10, 0.9)
    statistics.observe(branches, 5, 3)
    statistics.observe(branches, 5 + 21, 17)
    rows = np.array([branches[:, at : at + 10].T.ravel() for at in range(3, 3 + 140, 7)])
    weights = 0.9 ** np.arange(20)[::-1]
    expected = rows.T * weights @ rows.conj() / weights.sum()
    assert np.allclose(statistics.covariance(), expected)
    assert np.allclose(statistics.covariance(0, 3), expected[4:10, 4:10])
    for offset, blocks in [(1, 1), (5, 28)]:
        with pytest.raises(ValueError, match="do not lie within"):
            statistics.observe(branches, offset, blocks)
