"""Surveys what is new in an input, beside the signals that are being received."""

from blindrx.arrays import Samples
from blindrx.detect.known import Known
from blindrx.detect.survey import Signal, Survey
from blindrx.dsp.features.spectrum import Band, Spectrum

_NARROWEST = 0.25  # of the symbol rate; even a discriminator's audio fills about half of it


def occupied(rows: Samples, known: Known) -> list[tuple[float, float]]:
    """The bands that stand out from the noise, in cycles a sample. `rows` are conditioned."""
    spectrum = Spectrum(1j * rows.conj() if known.shared.swap_iq else rows, not rows[:, ::16].imag.any())
    return list(spectrum.bands(spectrum.whole))


def survey_beside(rows: Samples, known: Known, taken: list[tuple[float, float]]) -> list[Signal]:
    """The signals outside these bands, the strongest first."""
    signals = (_Beside(rows, known, taken) if taken else Survey(rows, known)).run()
    return [signal for signal in signals if not _is_sidelobe(signal)]


def _is_sidelobe(signal: Signal) -> bool:
    """A receiver that is set on a sidelobe sees its neighbour, whose rate so narrow a band cannot hold."""
    return signal.bandwidth < _NARROWEST * float((signal.settings or {}).get("symbol_rate", 0))


class _Beside(Survey):
    """It leaves out the searches that take the whole input for one signal."""

    def __init__(self, rows: Samples, known: Known, taken: list[tuple[float, float]]) -> None:
        super().__init__(rows, known)
        self._taken += [Band(*band) for band in taken]

    def _whole_input(self, bands: list[Band]) -> list[Signal]:
        return []

    def _look_closer(self) -> list[Signal]:
        return []
