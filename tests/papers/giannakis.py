"""The experiments of Giannakis and Halford (1997): 16-QAM at two samples a symbol."""

import numpy as np

from blindrx.waveforms.single_carrier import giannakis as gh
from tests.papers import real_pulses
from tests.papers.presentation import curves, panels, save, table
from tests.waveforms.single_carrier.paper import links
from tests.waveforms.single_carrier.paper.links import COLOUR

TABLE_I = {30: (0.0066, 0.0033), 20: (0.0274, 0.0237), 15: (0.0652, 0.0618), 12.5: (0.1026, 0.0993)}
"""SNR in dB: the blind and the optimum equalizer's mean squared error."""
TABLE_II = (
    (0.0074 - 0.4999j, 0.0070 - 0.5094j),
    (-0.2736 - 0.3719j, -0.2777 - 0.3799j),
    (-0.4560 + 0.2706j, -0.4383 + 0.2598j),
    (-0.2472 + 0.3870j, -0.2328 + 0.3628j),
    (0.5213 - 0.0539j, 0.4902 - 0.0545j),
    (0.1961 + 0.7765j, 0.1008 + 0.2539j),
    (0.4149 + 0.1422j, 0.3789 + 0.1586j),
)
"""The roots of the two subchannels."""
TABLE_IV = {
    "ZF": (0.2741, 4.0519, 4.0417, 12.7446),
    "MMSE": (0.6464, 0.5081, 0.2296, 0.7237),
    "ZF-MMSE": (0.2741, 4.0402, 4.030, 12.7815),
}
"""ISI, mean squared error, noise power and squared norm."""
DESIGNS = {"ZF": gh.zero_forcing, "MMSE": gh.mmse, "ZF-MMSE": gh.zf_mmse}
STEP, START, JUMP = 2.5e-3, 100, 2250
TIMES = np.arange(250, 5001, 125)


def white_noise(runs):
    """Experiment 1. For each SNR: the error with the first tap given, the optimum, and with nothing given."""
    rng, channel, results = np.random.default_rng(1), links.two_rays(), {}
    for snr_db in TABLE_I:
        noise, errors = links.noise_power(channel, snr_db), []
        for _ in range(runs):
            samples, _ = links.transmit(rng, channel, 2000, noise)
            told, blind = (
                gh.mmse(gh.Statistics.estimate(samples, 3, first_tap=h)) for h in (channel[:, :2], None)
            )
            errors.append((links.mse(told, channel, noise), links.blind_mse(blind, channel, noise, 0)))
        told, blind = np.mean(errors, axis=0)
        results[snr_db] = told, links.mse(links.wiener(channel, 8, noise, 0), channel, noise), blind
    return results


def coloured_noise(runs):
    """Experiment 5. For each source of the statistics and each design: the four figures of Table IV."""
    rng, channel = np.random.default_rng(5), np.pad(links.two_rays(), ((0, 0), (1, 0)))
    noise = links.noise_power(channel, 5)

    def measure(taps):
        f = abs(links.overall(taps, channel)) ** 2
        error = links.mse(taps, channel, noise, colour=COLOUR)
        return f.sum() / f.max() - 1, error, links.output_noise(taps, noise, COLOUR), np.sum(abs(taps) ** 2)

    def estimate(samples, noise_power):
        known = {"channel_order": 4, "noise_colour": COLOUR, "first_tap": channel[:, :2]}
        return gh.Statistics.estimate(samples, 7, noise_power=noise_power, **known)

    sampled = {name: [] for name in DESIGNS}
    for _ in range(runs):
        seed = rng.integers(1 << 32)
        clean, noisy = (
            estimate(links.transmit(np.random.default_rng(seed), channel, 1000, n, colour=COLOUR)[0], n)
            for n in (0, noise)
        )
        for name, design in DESIGNS.items():
            sampled[name].append(measure(design(noisy if name == "MMSE" else clean)))
    exact = gh.Statistics.exact(channel, 7, noise_power=noise, noise_colour=COLOUR)
    return {
        "1,000 symbols": {name: np.mean(figures, axis=0) for name, figures in sampled.items()},
        "exact statistics": {name: np.array(measure(design(exact))) for name, design in DESIGNS.items()},
    }


def learning_curve(equalizer, samples, error):
    """`error(taps, time)` at each of TIMES, for an equalizer that joins after the batch start."""
    errors = []
    for begin, end in zip([START, *TIMES], TIMES, strict=False):
        equalizer.process(samples[:, 2 * begin : 2 * end])
        errors.append(error(equalizer.taps, end))
    return errors


def near_common_roots(runs):
    """Experiment 3. Mean error against TIMES for each method, and the Wiener equalizer's."""
    channel = np.array([np.poly(roots) for roots in zip(*TABLE_II, strict=True)]).T.reshape(1, -1)
    channel /= np.sqrt(links.noise_power(channel, 0))
    rng, noise, results = np.random.default_rng(3), links.noise_power(channel, 30), {}
    for _ in range(runs):
        samples, _ = links.transmit(rng, channel, TIMES[-1], noise)
        start = gh.Statistics.estimate(samples[:, : 2 * START], 7, first_tap=channel[:, :2])
        for name, equalizer in {
            "Cyclic RLS": gh.CyclicRLS(start, forgetting_factor=1, delay=4),
            "Cyclic LMS": gh.CyclicLMS(start, step_size=STEP, delay=4),
            "Cyclic LMS from zero": gh.CyclicLMS(start, step_size=STEP, taps=np.zeros(16)),
            "CMA": gh.CMA(np.eye(16)[8], constellation="16qam", step_size=STEP),
        }.items():
            curve = learning_curve(equalizer, samples, lambda taps, _: links.blind_mse(taps, channel, noise))
            results.setdefault(name, []).append(curve)
    bound = links.blind_mse(links.wiener(channel, 16, noise), channel, noise)
    return {name: np.mean(errors, axis=0) for name, errors in results.items()}, bound


def moving_channel(runs):
    """Experiment 4. Mean error against TIMES for each method, and the Wiener equalizer's."""
    channels = [np.pad(links.two_rays(*rays), ((0, 0), (1, 0))) for rays in ((), ((1, 0.45), (0.4, 0.1)))]
    rng, noises, results = np.random.default_rng(4), [links.noise_power(h, 20) for h in channels], {}

    def error(taps, time):
        return links.blind_mse(taps, channels[int(time > JUMP)], noises[int(time > JUMP)], 0)

    for _ in range(runs):
        seed = rng.integers(1 << 32)
        before, after = (
            links.transmit(np.random.default_rng(seed), h, TIMES[-1], n)[0]
            for h, n in zip(channels, noises, strict=True)
        )
        samples = np.hstack([before[:, : 2 * JUMP], after[:, 2 * JUMP :]])
        told, blind = (
            gh.Statistics.estimate(samples[:, : 2 * START], 3, first_tap=h)
            for h in (channels[0][:, :2], None)
        )
        for name, equalizer in {
            "Cyclic RLS": gh.CyclicRLS(told, forgetting_factor=0.998),
            "Cyclic RLS, blind first tap": gh.CyclicRLS(blind, forgetting_factor=0.998),
            "Cyclic LMS": gh.CyclicLMS(told, step_size=STEP * told.power),
        }.items():
            results.setdefault(name, []).append(learning_curve(equalizer, samples, error))
    best = [links.wiener(h, 8, n, 0) for h, n in zip(channels, noises, strict=True)]
    bound = np.array([error(best[int(time > JUMP)], time) for time in TIMES])
    return {name: np.mean(errors, axis=0) for name, errors in results.items()}, bound


def at_times(results, times):
    header = ["Mean squared error after", *(f"{time:,} symbols" for time in times)]
    return table(header, [[name, *errors[np.searchsorted(TIMES, times)]] for name, errors in results.items()])


def table_i_text():
    results = white_noise(400)
    header = ["SNR (dB)", "Blind: paper", "Ours", "Optimum: paper", "Ours", "Ours, first tap not given"]
    rows = [
        [s, TABLE_I[s][0], told, TABLE_I[s][1], best, blind] for s, (told, best, blind) in results.items()
    ]
    worst = max(abs(results[s][k] / TABLE_I[s][k] - 1) for s in TABLE_I for k in (0, 1))
    return f"""### Table I: MMSE in white noise

Mean squared error of the two-ray channel's equalizer of order 3 at delay 0, from 2,000 symbols, over 400
runs.

{table(header, rows)}

The largest difference is {worst:.0%}. The paper leaves the channel's time origin open, and its formula for
the channel has a stray t, which we drop as its Table III does. It also takes the first tap as known. The
last column estimates that tap and is granted the best complex gain."""


def table_iv_text():
    results = {"paper": TABLE_IV, **coloured_noise(100)}
    rows = [[name, source, *figures[name]] for name in DESIGNS for source, figures in results.items()]
    header = ["Equalizer", "From", "ISI", "Mean squared error", "Noise power", "Squared norm"]
    return f"""### Table IV: the three direct equalizers in coloured noise

Order 7, delay 0, 5 dB, 100 runs. The two zero-forcing equalizers learn from noise-free samples, the first of
the two ways that the paper offers.

{table(header, rows, ".3f")}

The ranking is the paper's in every column: MMSE has the least error and the most ISI, and ZF-MMSE has the
ISI of ZF with less noise and a larger norm. The values are not. The published ISI of 0.27 cannot be that of
the paper's eq. 51, since its own error exceeds its noise power by only 0.01, which is the ISI that we find.
The rows for exact statistics show that most of the zero-forcing equalizers' noise comes from having only
1,000 symbols."""


def adaptive_text(figures):
    (close, close_bound), (moving, moving_bound) = near_common_roots(100), moving_channel(100)
    figure, axes = panels(2)
    for axis, title, results, bound in zip(
        axes,
        ("Near-common roots", "Jump at 2,250"),
        (close, moving),
        (close_bound, moving_bound),
        strict=True,
    ):
        labels = "Symbols", "Mean squared error"
        curves(axis, TIMES, results, *labels, title=title, log_y=True, bounds={"Wiener": bound})
        axis.set_ylim(top=3)  # room for the legend
    return f"""### Experiments 3 and 4: the adaptive equalizers

{save(figure, figures / "giannakis-adaptive.png", "Learning curves of the adaptive equalizers")}

Both use the paper's step of 0.0025 and its batch start on 100 symbols, over 100 runs, at the best complex
gain. The paper gives these results only as plots, so its claims stand here in words. Experiment 2 needs a
measured channel that the paper does not list.

**Near-common roots** (Table II; order 7, 30 dB, delay 4, unit power). The paper finds cyclic LMS robust here,
though slow, and expects methods that invert the covariance to suffer. The Wiener error is {close_bound:.2g}.

{at_times(close, (500, 2000, 5000))}

LMS does stay stable, but we find no advantage for it: RLS ends lowest. LMS inherits the errors of its batch
start in the weakly excited directions, where it hardly moves, and does better from zero (at delay 0). The
paper does not give the subchannels' gains, which we take as equal.

**A channel that jumps** (Table III; order 3, 20 dB, λ = 0.998). The paper finds that both methods adapt,
and so do we. The Wiener error is {moving_bound[0]:.3f} before the jump and {moving_bound[-1]:.3f} after it.

{at_times(moving, (2250, 2750, 3250, 5000))}

The first tap turns at the jump. The paper's methods hold it fixed, which is harmless only if the first
frame has a single nonzero sample, as here. Our RLS can instead follow it blindly, at any sampling phase."""


def real_pulses_text(figures, channels=100):
    gaps, stages = real_pulses.gaps_db(channels, gnuradio=real_pulses.has_gnuradio()), real_pulses.STAGES
    header = [
        "Method",
        *(f"{what}, {s:,} symbols" for s in stages for what in ("Within 1 dB", "Median gap (dB)")),
    ]
    rows = [
        [name, *(cell for row in gap for cell in (f"{np.mean(row <= 1):.0%}", np.median(row)))]
        for name, gap in gaps.items()
    ]
    figure, axes = panels(2)
    limits = np.geomspace(0.03, 30, 80)
    for row, (axis, stage) in enumerate(zip(axes, stages, strict=True)):
        shares = {
            name.strip("`"): 100 * np.mean(gap[row, :, None] <= limits, 0) for name, gap in gaps.items()
        }
        labels = "Gap to the Wiener equalizer (dB)", "Channels within it (%)"
        curves(axis, limits, shares, *labels, title=f"After {stage:,} symbols", log_x=True)
        axis.get_legend().remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8)
    return f"""### Real pulses: `auto`, the paper's methods and GNU Radio's CMA

{channels} channels of 3 to 5 Rayleigh rays within 4 symbols, with root-raised-cosine pulses of roll-off 0.2
to 0.35. QPSK at Es/N0 = 18 dB, 32 taps, no carrier or clock offset. The gap is the error on the next 500
symbols over that of the known-channel Wiener equalizer on the same symbols, each at its best delay and
complex gain. `auto` misses unless it can lock on the stated symbols alone. Each CMA is granted, for each
channel and length, the best of six steps from 0.0005 to 0.016, started from a spike or a matched filter.
`auto` goes over the stated symbols many times. So a *rereading* CMA first makes {real_pulses.PASSES} passes
over them; with *one pass* it sees each once, as in a flowgraph.
GNU Radio's `linear_equalizer` may also use its own start, and has a row only where it is installed.

{table(header, rows, ".2f")}

{save(figure, figures / "giannakis-real-pulses.png", "Share of channels against their gap")}

The second-order methods need a first tap that stands clear of the noise. A real pulse rises slowly and has
none, so more symbols do not help them. Diagonal loading, which is not in the paper, changes
little on echoes as strong as these. ZF-MMSE equals ZF in this white noise."""


def section(figures):
    heading = '## Giannakis and Halford, "Blind Fractionally Spaced Equalization of Noisy FIR Channels"'
    return "\n\n".join(
        [heading, table_i_text(), table_iv_text(), adaptive_text(figures), real_pulses_text(figures)]
    )
