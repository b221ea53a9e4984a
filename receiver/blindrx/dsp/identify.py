"""Names the alphabet of roughly equalized symbols, or learns it. They may have any scale and carrier."""

import math

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array
from blindrx.constellations import UNKNOWN, Constellation, unit_power
from blindrx.dsp import classify
from blindrx.dsp.alphabet import Alphabet, alphabet_of
from blindrx.dsp.carrier import Carrier, chirp, follow_line
from blindrx.dsp.classify import Match
from blindrx.dsp.lines import power_of

_FEWEST_SYMBOLS, _MOST_SYMBOLS = 96, 8192
_FAINTEST_LINE, _CERTAIN_LINE = 9.0, 16.0  # strengths, over what noise reaches
_MOST_NAMED = 1024
_KURTOSIS_SLACK = 0.06  # noise and echoes only raise the kurtosis, so an alphabet with more cannot be the one
_SYMMETRIES, _RINGS = (2, 3, 4, 6, 8, 12, 16), 4
_REACH, _CELLS = 2.2, 128  # the histogram of the plane: in rms amplitudes on each side, and cells across
_BLURS = (0.02, 0.035, 0.06, 0.1)
_LEAST_PEAK = 0.3  # of the highest, as all points are equally likely
_MOST_LEARNED, _SYMBOLS_PER_POINT = 128, 24
_DISTINCT = 1 / 5  # noise over the squared spacing, beyond which peaks may be made by chance


def identify(z: Array, learn: bool = False) -> str | None:
    """The likeliest constellation. One with no name is given only if `learn`."""
    return next(iter(shortlist(z, learn)), None)


def shortlist(z: Array, learn: bool = False, real: bool = False) -> list[str]:
    """The constellations that may have made a row of symbols, the likeliest first.

    `real` says that they come from a widely linear equalizer, so that only their real part counts.
    """
    z = np.atleast_2d(z)[0, :_MOST_SYMBOLS]
    if len(z) < _FEWEST_SYMBOLS or not 0 < (power := float(power_of(z).mean())) < math.inf:
        return []
    z = np.asarray(z / math.sqrt(power), np.complex64)
    if real:
        matches = [classify.match_rail(z, alphabet) for alphabet in classify.named() if alphabet.is_real]
    else:
        most = float(np.mean(power_of(z) ** 2)) + _KURTOSIS_SLACK + 2 / math.sqrt(len(z))
        possible = [alphabet for alphabet in classify.named(_MOST_NAMED) if alphabet.kurtosis < most]
        carriers: dict[int, Carrier] = {}
        matches = [found for alphabet in possible if (found := _match(z, alphabet, carriers))]
    matches = sorted((one for one in matches if one.evidence * len(z) > classify.SIGNIFICANT), key=_rank)
    if not real and (own := _learned(z)) and not (own.alphabet.is_psk and own.alphabet.size in (2, 4, 8)):
        # Its points were fitted to these symbols, and can follow a radio's distortion too.
        lead = own.evidence - 2 * own.alphabet.size / len(z) - (matches[0].evidence if matches else 0)
        if lead > 0.1 + 0.1 * own.evidence:
            return [own.alphabet.name] if learn else []
    return [one.alphabet.name for one in matches if one.evidence > matches[0].evidence / 2 - 0.02]


def _rank(found: Match) -> float:
    """Where noise blurs the points, all the dense alphabets fit alike. The smallest is then the best bet."""
    return 0.001 * math.log2(found.alphabet.size) - found.evidence


def _without(z: Array, carrier: Carrier) -> Array:
    part = z[carrier.first : carrier.end]
    return np.asarray(part * chirp(-carrier.frequency, -carrier.ramp, len(part)))


def _match(z: Array, alphabet: Alphabet, carriers: dict[int, Carrier]) -> Match | None:
    """`carriers` keeps the lines beyond doubt by their harmonic, which many alphabets share."""
    m = alphabet.harmonic
    line = carriers.get(m) or follow_line(alphabet.strip(z)[None])
    if line.strength < _FAINTEST_LINE:
        return None
    if line.strength > _CERTAIN_LINE:
        carriers[m] = line
    aliases = (line._replace(frequency=line.frequency + n).over(m) for n in range(m // alphabet.symmetry))
    found = max((classify.match(_without(z, one), alphabet) for one in aliases), key=lambda one: one.evidence)
    return found._replace(evidence=found.evidence * math.sqrt((line.end - line.first) / len(z)))


def _learned(z: Array) -> Match | None:
    """Takes the carrier from the lowest harmonic that has a line, and the points from the density's peaks."""
    ring = np.searchsorted(np.quantile(abs(z), np.arange(1, _RINGS) / _RINGS), abs(z))
    on_ring, unit = ring == np.arange(_RINGS)[:, None], z / (abs(z) + np.float32(1e-9))
    lines = ((m, follow_line(unit**m * on_ring)) for m in _SYMMETRIES)
    symmetry, line = next(((m, line) for m, line in lines if line.strength > _CERTAIN_LINE / 2), (0, None))
    if line is None:
        return None
    still = _without(z, line.over(symmetry))
    candidates = (_clustered(still, symmetry, blur) for blur in _BLURS)
    return max(
        filter(None, candidates), key=lambda one: one.evidence - 2 * one.alphabet.size / len(z), default=None
    )


def _clustered(z: Array, symmetry: int, blur: float) -> Match | None:
    """Expectation-maximisation of equally likely points, which are kept exactly symmetric."""
    turns = np.exp(2j * np.pi * np.arange(symmetry) / symmetry)
    copies, cell = np.outer(z, turns).ravel(), 2 * _REACH / _CELLS
    counts = np.histogram2d(copies.real, copies.imag, _CELLS, [(-_REACH, _REACH)] * 2)[0]
    density = ndimage.gaussian_filter(counts, blur / cell)
    rows, columns = np.nonzero(
        (density == ndimage.maximum_filter(density, 5)) & (density > _LEAST_PEAK * density.max())
    )
    own: list[complex] = []  # one of each set of turned copies
    for peak in (rows + 0.5 + 1j * (columns + 0.5)) * cell - _REACH * (1 + 1j):
        if not own or abs(np.outer(own, turns) - peak).min() > 3 * cell:
            own.append(peak)
    if len(own) * symmetry > min(_MOST_LEARNED, len(z) / _SYMBOLS_PER_POINT):
        return None
    z, seeds, noise = z[: 64 * len(own) * symmetry + 1024], np.array(own), 2 * blur**2
    for _ in range(6):
        distances = power_of(z[:, None, None] - np.outer(seeds, turns))
        weights = np.exp((distances.min((1, 2), keepdims=True) - distances) / noise)
        weights /= weights.sum((1, 2), keepdims=True)
        seeds = np.einsum("n,nkm,m->k", z, weights, turns.conj()) / (weights.sum((0, 2)) + 1e-9)
        noise = max(float((weights * distances).sum()) / len(z), 1e-6)
    points = np.outer(seeds, turns).ravel()
    spacing = np.sort(abs(points[:, None] - points), axis=1)[:, 1].min()
    if noise > _DISTINCT * spacing**2:
        return None
    likelihood = np.log(np.exp(-distances / noise).mean((1, 2)) / noise + 1e-5).mean()
    return Match(alphabet_of(Constellation(UNKNOWN, unit_power(points))), float(likelihood) + 1, noise, 1.0)
