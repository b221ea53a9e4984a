import numpy as np
import pytest

from blindrx.codes import wlan
from blindrx.dsp import ofdm
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.linalg import matrices
from blindrx.waveforms.cp_ofdm import muquet
from tests.helpers import noise

HIPERLAN = 64, 16, wlan.DATA_CARRIERS, wlan.PILOTS


def transmit(size, prefix, carriers=None, pilots=None, *, count, taps=None, sigma=0.0, signed=False, seed=0):
    """Gaussian symbols, which no constellation would explain. Returns samples, taps and pilot gains."""
    taps = noise(seed + 1, prefix + 1) * 0.7 ** np.arange(prefix + 1) if taps is None else taps
    bins = np.zeros((count, size), complex)
    data = np.arange(size) if carriers is None else np.array(carriers)
    bins[:, data] = noise(seed, count, len(data))
    signs = np.sign(noise(seed + 2, count).real) if signed else 1
    for k, value in (pilots or {}).items():
        bins[:, k] = value * signs
    x = np.convolve(ofdm.modulate(bins, prefix), taps)[: count * (size + prefix)]
    return (
        x + sigma * noise(seed + 3, len(x)),
        taps.astype(complex),
        np.fft.fft(taps, size)[sorted(pilots or {})],
    )


def shape_error(found, true):
    return np.linalg.norm(found * np.vdot(found, true) / np.vdot(found, found) - true) / np.linalg.norm(true)


def form_of(model, samples, **more):
    return model.quadratic_form(model.noise_subspace(model.covariance(samples), **more))


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("format_", [(16, 8), (23, 7), (37, 5), (12, 8), (16, 16), HIPERLAN])
def test_blind_recovery_is_exact_for_any_format(format_, fold):
    model = muquet.SubspaceModel(*format_, fold=fold)
    samples, taps, _ = transmit(*format_, count=model.rank + 8)
    assert shape_error(muquet.blind_channel(form_of(model, samples)), taps) < 1e-6


@pytest.mark.parametrize(("signed", "rank"), [(False, 97), (True, 98)])
def test_pilots_are_one_signal_and_fix_the_gain(signed, rank):
    model = muquet.SubspaceModel(*HIPERLAN, polarity=signed)
    samples, taps, gains = transmit(*HIPERLAN, count=120, signed=signed)
    form = form_of(model, samples)
    assert model.rank == rank
    np.testing.assert_allclose(
        muquet.scale_to_pilots(model, muquet.blind_channel(form), gains), taps, atol=1e-5
    )
    np.testing.assert_allclose(muquet.semi_blind_channel(model, form, gains), taps, atol=1e-5)


def test_folding_survives_a_channel_zero_on_a_carrier():
    taps = np.convolve(noise(1, 4).astype(complex), [1, -np.exp(2j * np.pi * 3 / 16)])
    model = muquet.SubspaceModel(16, 4, fold=True)
    assert (
        shape_error(muquet.blind_channel(form_of(model, transmit(16, 4, count=60, taps=taps)[0])), taps)
        < 1e-6
    )


@pytest.mark.parametrize("fold", [False, True])
def test_the_channel_covariance_is_the_limit_of_the_measured_one(fold):
    model = muquet.SubspaceModel(16, 4, range(-6, 5), {6: 1}, polarity=True, fold=fold)
    samples, taps, _ = transmit(16, 4, range(-6, 5), {6: 1}, count=20_000, signed=True)
    expected = model.channel_covariance(taps)
    assert np.linalg.norm(model.covariance(samples) - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize("fold", [False, True])
def test_the_tracked_subspace_is_that_of_a_full_eigendecomposition(fold):
    model = muquet.SubspaceModel(*HIPERLAN, fold=fold)
    samples, _, gains = transmit(*HIPERLAN, count=1200, sigma=0.02)
    tracker = muquet.SubspaceTracker(model, np.eye(model.dimension), forgetting_factor=0.99)
    covariance = np.eye(model.dimension, dtype=complex)
    for rows in np.array_split(model.snapshots(samples), 40):
        tracker.update(rows)
        for row in rows:
            covariance = 0.99 * covariance + 0.01 * np.outer(row, row.conj())
    np.testing.assert_allclose(tracker.covariance(), covariance, atol=1e-4)
    ours, full = tracker.noise_subspace(), model.noise_subspace(covariance)
    assert np.linalg.norm(ours @ ours.conj().T - full @ full.conj().T) < 0.02
    form = model.quadratic_form(full)
    np.testing.assert_allclose(
        tracker.semi_blind_channel(gains), muquet.semi_blind_channel(model, form, gains), atol=3e-3
    )
    assert shape_error(tracker.blind_channel(), muquet.blind_channel(form)) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_the_sliding_window_is_equation_18_however_it_is_fed(seed):
    model, window = muquet.SubspaceModel(16, 4, fold=True), 37
    rows, first = noise(seed, 200, model.dimension), np.diag(1.0 + np.arange(model.dimension))
    tracker, seen = muquet.SubspaceTracker(model, first, window=window), 0
    for part in np.split(rows, np.sort(np.r_[0, 10, np.random.default_rng(seed).integers(0, 200, 5)])):
        tracker.update(part)
        seen += len(part)
        last = rows[max(seen - window, 0) : seen]
        expected = (last.T @ last.conj() + (window - len(last)) * first) / window
        np.testing.assert_allclose(tracker.covariance(), expected, atol=1e-4)


def test_the_tracker_comes_back_from_silence():
    model = muquet.SubspaceModel(16, 4, fold=True)
    samples, taps, _ = transmit(16, 4, count=400, sigma=1e-3)
    tracker = muquet.SubspaceTracker(model, np.zeros((20, 20)), forgetting_factor=0.9)
    for rows in (
        [model.snapshots(samples)] + [np.zeros((50, 20))] * 40 + np.array_split(model.snapshots(samples), 8)
    ):
        tracker.update(rows)
        assert np.isfinite(tracker.blind_channel()).all()
    assert shape_error(tracker.blind_channel(), taps) < 0.01


def test_the_matrix_kernels_match_numpy():
    a, b, out = noise(1, 13, 21), noise(2, 13, 10), matrices.zeros(21, 10)
    matrices.multiply(matrices.padded(a), True, matrices.padded(b), 0.0, out)
    np.testing.assert_allclose(out[:21, :10], a.conj().T @ b, atol=1e-5)
    gram, upper, x = a @ a.conj().T, matrices.zeros(13, 13), matrices.padded(b)
    matrices.factor(matrices.padded(gram), 13, 0.5, upper)
    matrices.solve(upper, 13, x)
    np.testing.assert_allclose(x[:13, :10], np.linalg.solve(gram + 0.5 * np.eye(13), b), atol=1e-5)
    matrices.orthonormalise(x, 10, upper)
    np.testing.assert_allclose((x.conj().T @ x)[:10, :10], np.eye(10), atol=1e-5)


def test_the_baselines_reach_their_noise_floors():
    used, rng = np.array(wlan.USED_CARRIERS), np.random.default_rng(0)
    carriers, taps = muquet.Carriers(64, 16, used), np.pad([1, 0.3j], (2, 13))
    sent = rng.choice(alphabet_of("qpsk").points, (200, 52))
    spectra = sent * carriers.response(taps) + 0.1 * noise(0, 200, 52)
    first = muquet.training_channel(carriers, spectra[:2], sent[:2], 0.01)
    history = muquet.decision_directed(carriers, spectra[2:], first, "qpsk", 0.01)
    errors = np.mean(abs(carriers.response(history - taps)) ** 2, axis=1)
    # About 15 of the 17 taps are seen through 52 carriers.
    assert errors[0] == pytest.approx(0.01 / 2 * 15 / 52, rel=0.6)
    assert errors[40:].mean() == pytest.approx(0.01 / 20 * 15 / 52, rel=0.3)


def test_wrong_arguments_are_refused_before_they_reach_a_kernel():
    model = muquet.SubspaceModel(16, 4, fold=True)
    tracker = muquet.SubspaceTracker(model, np.eye(20))
    for call, cause in [
        (lambda: muquet.SubspaceModel(16, 17), "prefix"),
        (lambda: muquet.SubspaceModel(16, 4, [1, 17]), "twice"),
        (lambda: model.snapshots(np.ones(39)), "two symbols"),
        (lambda: muquet.SubspaceTracker(model, np.eye(19)), "shape"),
        (lambda: muquet.SubspaceTracker(model, np.eye(20), forgetting_factor=0.9, window=9), "not both"),
        (lambda: tracker.update(np.ones((3, 21))), "shape"),
        (lambda: tracker.update(np.full((3, 20), np.nan)), "finite"),
        (lambda: tracker.semi_blind_channel([1]), "0 pilots"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
