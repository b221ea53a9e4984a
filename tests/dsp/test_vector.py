import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from tests.helpers import noise

TESTS = Path(__file__).parents[1]
TESTS_OF_BLOCKED_LOOPS = [
    "dsp/test_fir.py::test_filter_matches_a_matrix_product",
    "waveforms/_blocks/test_block_maths.py::test_a_rough_channel_is_refined_and_the_kernel_repeats_its_symbols",
    "waveforms/single_carrier/paper/test_adaptive.py::test_lms_and_cma_follow_their_recursions",
    "waveforms/cp_ofdm/test_muquet_library.py::test_the_matrix_kernels_match_numpy",
]


@kernel(allocates=True)
def exercise(x, out):
    a, b = v.load(x, (0, 1)), v.load(x, 9 + 1)
    results = (
        a + b, a - b, a * b, a / b, v.multiply(a, b), v.multiply_conjugate(a, b), v.plus_j(a, b),
        v.minus_j(a, b), v.power(a), v.swap(a), v.even_pairs(a, b), v.odd_pairs(a, b), v.maximum(a, b),
        v.where_less(a, b, v.splat(1), v.zeros()), v.copysign(v.floor(v.absolute(a)), b),
        v.zip_low(v.evens(a, b), v.odds(a, b)), v.zip_high(v.evens(a, b), v.odds(a, b)),
        v.splat_complex(v.complex_total(a)), v.splat(v.total(a) + v.largest(b) + v.lane(a, 3)),
        v.splat(v.equal(a, a) + 2 * v.equal(a, v.minimum(a, v.splat(v.largest(a) - 1e-3)))),
        v.pair_sums(a, b),
    )  # fmt: skip
    for row in range(len(results)):
        v.store(out, (row, 0), results[row])


def test_every_operation_matches_numpy():
    x = 3 * noise(1, 2, 9)
    a, b = x[0, 1:], x[1, 1:]
    fa, fb, both = a.view(np.float32), b.view(np.float32), np.r_[a, b]
    expected = [
        a + b, a - b, fa * fb, fa / fb, a * b, a * b.conj(), a + 1j * b, a - 1j * b, abs(a) ** 2 * (1 + 1j),
        1j * a.conj(), both[::2], both[1::2], np.maximum(fa, fb), (fa < fb) * 1.0,
        np.copysign(np.floor(abs(fa)), fb), a, b, np.full(8, a.sum()),
        np.full(16, fa.sum() + fb.max() + fa[3]), np.ones(16), both[::2] + both[1::2],
    ]  # fmt: skip
    out = np.zeros((len(expected), 8), np.complex64)
    exercise(x, out)
    for got, wanted in zip(out, expected, strict=True):
        assert (got if np.iscomplexobj(wanted) else got.view(np.float32)) == pytest.approx(wanted, rel=1e-4)


def test_a_strided_array_cannot_be_loaded():
    with pytest.raises(Exception, match="_load"):
        exercise(noise(1, 2, 18)[:, ::2], np.zeros((21, 8), np.complex64))


def test_the_loops_for_the_other_kind_of_processor_match_their_references_too(tmp_path):
    code = "import pytest; from blindrx.dsp.jit import vector as v; v.WIDE = not v.WIDE; exit(pytest.main())"
    environment = os.environ | {"BLINDRX_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", code, "-q", "-p", "no:cacheprovider", *TESTS_OF_BLOCKED_LOOPS]
    result = subprocess.run(command, env=environment, cwd=TESTS, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
