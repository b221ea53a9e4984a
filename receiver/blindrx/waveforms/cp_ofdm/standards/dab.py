"""DAB mode I (ETSI EN 300 401): a null symbol, a phase reference, and 75 symbols of π/4-DQPSK."""

import numpy as np

from blindrx.waveforms.cp_ofdm.pattern import Pattern

_SIZE, _PREFIX, _NULL, _SYMBOLS = 2048, 504, 2656, 76
# Clause 14.3.2. Each 32 carriers are one of four rows of quarter turns, h, plus a constant, n.
_H = ("0200001120002211", "0323013021232330", "0002021322022013", "0121033223212132")
_ROWS = 6 * "0123" + 6 * "0321"
_N = "120132232123123322211312" + "311122102233021333303011"


def pattern() -> Pattern:
    """Symbol l is the one before times (±1±j)/√2, so it is plain QPSK once l − 1 eighths are taken off."""
    quarters = [int(h) + int(n) for row, n in zip(_ROWS, _N, strict=True) for h in 2 * _H[int(row)]]
    columns = np.r_[-768:0, 1:769] + _SIZE // 2
    cells = np.zeros((1 + _SYMBOLS, _SIZE), complex)
    cells[:, columns] = np.nan
    cells[1, columns] = np.exp(2j * np.pi * (np.array(quarters) / 4 + 1 / 8))
    rows = np.arange(1 + _SYMBOLS)
    prefixes = np.where(rows == 0, _NULL - _SIZE, _PREFIX)
    # The null symbol may carry transmitters' identities.
    null, reference = ((rows == row)[:, None] & (cells != 0) for row in (0, 1))
    return Pattern(cells, prefixes, ignored=null, shown=reference, turns=(rows - 2) / 8 % 1)
