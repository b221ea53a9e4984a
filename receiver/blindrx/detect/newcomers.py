"""Surveys what is new in an input, beside the signals that are being received."""

from blindrx.arrays import Samples
from blindrx.detect.known import Known
from blindrx.detect.survey import Signal, Survey
from blindrx.dsp.features.spectrum import Band, Spectrum


def occupied(rows: Samples, known: Known) -> list[tuple[float, float]]:
    """The bands that stand out from the noise, in cycles a sample. `rows` are conditioned."""
    spectrum = Spectrum(1j * rows.conj() if known.shared.swap_iq else rows, not rows[:, ::16].imag.any())
    return list(spectrum.bands(spectrum.whole))


def survey_beside(rows: Samples, known: Known, taken: list[tuple[float, float]]) -> list[Signal]:
    """The signals outside these bands, the strongest first."""
    return (_Beside(rows, known, taken) if taken else Survey(rows, known)).run()


class _Beside(Survey):
    """It leaves out the searches that take the whole input for one signal."""

    def __init__(self, rows: Samples, known: Known, taken: list[tuple[float, float]]) -> None:
        super().__init__(rows, known)
        self._taken += [Band(*band) for band in taken]

    def _whole_input(self, bands: list[Band]) -> list[Signal]:
        return []

    def _look_closer(self) -> list[Signal]:
        return []
