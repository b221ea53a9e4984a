"""Checks each carrier's decisions against the received prefixes.

Beyond a fade, carriers can settle a quarter turn wrong and still fit the constellation, because the FFT
window shows only the product of channel and symbol. The samples between two windows show more. There each
path changes over from one symbol to the next at its own time, so for t from −L to −1,

    r[t] − u[t]·r[t − M] − (1 − u[t])·r[t + M] = Σ h[l]·([l > t + L] − u[t])·d[t − l] + noise,

where d is the periodic continuation of the earlier symbol less that of the later, and u is any cross-fade.
The partial sums of h in this do not fade where H does. So once h is fitted to it, each carrier's share of d
gives the angle between its decisions and the truth, however weak the carrier is.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from blindrx.arrays import Array, Samples
from blindrx.dsp.lines import rotation
from blindrx.dsp.resample import resample
from blindrx.waveforms.cp_ofdm.acquire.ambiguity import Measurement
from blindrx.waveforms.cp_ofdm.acquire.refine import Fit
from blindrx.waveforms.cp_ofdm.acquire.timing import Timing
from blindrx.waveforms.cp_ofdm.layout import Layout

_MOST_SYMBOLS, _MOST_FADES = 128, 4
_MOST_SAMPLES = 8192
_CLEAR = 10.0  # nats


class Twists(NamedTuple):
    evidence: Array
    """(K,): λ, where 2·Re(λ·exp(−jθ)) is the log-likelihood of the symbols being θ ahead of the decisions."""
    reach: int
    """This many neighbours on each side are turned alike, so that their evidence adds."""

    def pooled(self) -> Array:
        return np.convolve(self.evidence, np.ones(2 * self.reach + 1))[self.reach :][: len(self.evidence)]

    def significant(self) -> bool:
        pooled = self.pooled()
        angles = abs(np.angle(pooled))
        return bool(np.any((angles > 0.2) & (2 * abs(pooled) * angles**2 > 12)))

    def correct(self, moments: Measurement, channel: Array, symmetry: int) -> Measurement:
        """Joins the phases that the moments leave ambiguous to those that this gives to `channel`."""
        pooled = self.pooled()
        certain = moments.certain | (abs(pooled) > symmetry**2 / 3)
        apart = np.angle(np.sum(channel * moments.channel.conj(), axis=0))
        sector = 2 * np.pi / symmetry
        turn = sector * np.round((apart - np.angle(pooled)) / sector)
        rest = np.angle(np.exp(1j * (apart - turn)) * self.evidence.conj())
        power = np.sum(abs(moments.channel) ** 2, axis=0)
        share = 1 / (1 + power / (moments.variance * abs(self.evidence) + 1e-30))
        turned = moments.channel * np.exp(1j * np.where(moments.certain, 0, turn + share * rest))
        return Measurement(turned, moments.variance * (1 - share / 2), certain)


class _TapSolver:
    """Least squares for h, by conjugate gradients on FFTs, so that a prefix of 512 takes milliseconds."""

    def __init__(self, layout: Layout, gates: Array, tail: Array, energy: Array) -> None:
        self._layout, self._tail = layout, tail
        spectrum = np.zeros(layout.fft_size)
        spectrum[layout.used] = energy
        lags = fft.ifft(spectrum).take(np.arange(layout.prefix + 1), mode="wrap")
        expected = gates.T @ gates * linalg.toeplitz(lags)
        self._ridge = 1e-4 * float(expected.diagonal().real.mean()) + 1e-9
        self._guess = linalg.inv(expected + self._ridge * np.eye(len(expected)), check_finite=False)

    def fit(self, steps: Array, seen: Array) -> tuple[Array, Array]:
        """h and the errors, from the carriers of d, (symbols, K), and the left side, (symbols, L)."""
        prefix, length = self._layout.prefix, fft.next_fast_len(2 * self._layout.prefix + 1)
        bins = np.zeros((len(steps), self._layout.fft_size), complex)
        bins[:, self._layout.used] = steps
        d = fft.ifft(bins, norm="ortho").take(np.arange(-2 * prefix, 0), axis=1, mode="wrap")
        early, whole = fft.fft(d[:, :prefix], length), fft.fft(d, length)

        def forward(h: Array) -> Array:
            both = fft.ifft(np.stack([early, whole]) * fft.fft(h, length))[..., prefix : 2 * prefix]
            return np.asarray(both[0] - self._tail * both[1])

        def backward(errors: Array) -> Array:
            both = np.zeros((2, len(errors), length), complex)
            both[..., prefix : 2 * prefix] = errors, errors * self._tail
            both = fft.fft(both)
            match = np.sum(both[0] * early.conj() - both[1] * whole.conj(), axis=0)
            return np.asarray(fft.ifft(match)[: prefix + 1])

        shape = self._guess.shape
        gram = LinearOperator(shape, lambda h: backward(forward(h)) + self._ridge * h, dtype=complex)
        h = cg(gram, backward(seen), rtol=3e-3, maxiter=8, M=self._guess)[0]
        return h, seen - forward(h)


class Prefixes:
    """The samples between the FFT windows of an acquisition, and the tests on them."""

    def __init__(self, window: Samples, timing: Timing, fit: Fit, tail: Array) -> None:
        """`tail` is u: for each of the L samples, the share of the channel's power that arrives later."""
        self._layout = layout = fit.layout
        size, prefix = layout.fft_size, layout.prefix
        count = min(len(fit.phases), max(_MOST_SYMBOLS, _MOST_SAMPLES // prefix))
        starts = layout.distance(timing.row, np.arange(count))
        length = int(starts[-1]) + size
        stream = resample(window, timing.position, timing.step, length, layout.interpolator)
        stream = stream * rotation(-timing.frequency * timing.step, length)
        self._later = later = np.flatnonzero(fit.usable[1:count] & fit.usable[: count - 1]) + 1
        times, taps = np.arange(-prefix, 0), np.arange(prefix + 1)
        at = starts[later, None] + times
        seen = stream[:, at] - tail * stream[:, at - size] - (1 - tail) * stream[:, at + size]
        self._seen = seen * np.exp(-1j * fit.phases[later, None])
        self.is_settled = True
        """Whether `wide_twists` found one turn clearly best at each fade."""
        self._gates: Array = (taps > times[:, None] + prefix) - tail[:, None]
        self._places = np.arange(prefix)[:, None], (taps - times[:, None]) % size
        self._solver = _TapSolver(layout, self._gates, tail, np.sum(abs(self._steps(fit)) ** 2, axis=0))

    def _steps(self, fit: Fit) -> Array:
        """(symbols, K): the carriers of d."""
        earlier = fit.symbols[self._later - 1] * self._layout.delayed(-self._layout.period)
        return np.asarray(earlier - fit.symbols[self._later])

    def cost(self, fit: Fit, turns: Array | float = 1.0) -> float:
        """The negative log-likelihood of the decisions, with each carrier's multiplied by its turn."""
        errors = np.array([self._solver.fit(self._steps(fit) * turns, row)[1] for row in self._seen])
        return float(np.log(np.mean(abs(errors) ** 2, axis=1) + 1e-12).sum()) * len(self._later)

    def local_twists(self, fit: Fit) -> Twists:
        """Each carrier's own angle. This finds a few wrong carriers among many right ones."""
        layout, steps = self._layout, self._steps(fit)
        twists = Twists(np.zeros(len(layout.used), complex), max(1, layout.fft_size // (4 * layout.prefix)))
        for _ in range(2):  # the second fit of h has the first one's turns undone
            turns = np.exp(1j * np.angle(twists.pooled() + 3))
            match, own = 0j, 0.0
            for row in self._seen:
                h, errors = self._solver.fit(steps * turns, row)
                powers = np.mean(abs(errors) ** 2, axis=0) + 1e-12
                # shapes[t, k] is what a unit step on carrier k leaves at sample t.
                partial = np.zeros((layout.prefix, layout.fft_size), np.complex64)
                partial[self._places] = self._gates * h
                shapes = fft.fft(partial, norm="ortho")[:, layout.used]
                match += np.sum((errors / powers).astype(np.complex64) @ shapes.conj() * steps.conj(), axis=0)
                own += (1 / powers) @ (shapes.real**2 + shapes.imag**2)
            twists = twists._replace(evidence=match + own * np.sum(abs(steps) ** 2, axis=0) * turns)
        return twists

    def wide_twists(self, fit: Fit) -> Twists:
        """Tries every turn of all that lies beyond a wide fade, where no pilot vouches for it."""
        layout, symmetry = self._layout, self._layout.alphabet.symmetry
        solid = fit.gains * layout.alphabet.spacing**2 > (3 if symmetry == 2 else 6)
        anchors = layout.piloted[fit.gains[layout.piloted] > 1]
        good, turns, best = np.flatnonzero(solid), np.ones(len(solid), complex), None
        widths = np.diff(good) - 1
        for gap in np.argsort(-widths)[:_MOST_FADES]:
            beyond = np.arange(len(solid)) > (good[gap] + good[gap + 1]) / 2
            beyond = ~beyond if beyond[anchors].any() else beyond
            if widths[gap] < max(2, layout.fft_size / layout.prefix / 4) or beyond[anchors].any():
                continue
            best = self.cost(fit) if best is None else best
            trials = [turns * np.exp(2j * np.pi * beyond * n / symmetry) for n in range(1, max(symmetry, 2))]
            costs = [self.cost(fit, trial) for trial in trials]
            first, second = sorted([best, *costs])[:2]
            self.is_settled &= second - first > _CLEAR
            if min(costs) < best - 3:
                best, turns = min(costs), trials[int(np.argmin(costs))]
        return Twists(symmetry**2 * solid * turns, 0)
