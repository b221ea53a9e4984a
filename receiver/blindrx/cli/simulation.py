"""The flags of a simulated radio, which `simulate`, `demo` and `bench` share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from blindrx.cli import options
from blindrx.sim.settings import Conditions

if TYPE_CHECKING:
    from blindrx.sim.radio import Radio


def add_flags(parser: argparse.ArgumentParser) -> None:
    options.add_flags(parser.add_argument_group("the simulated channel"), Conditions.model_fields)
    parser.epilog = "A setting that is left out takes the value of the waveform's example."
    options.add_receiver_flags(parser)


def build_radio(args: argparse.Namespace, waveform: str = "single-carrier", **defaults: Any) -> Radio:
    """The radio that the flags describe, with `waveform` and these conditions where they say nothing."""
    from blindrx.sim.radio import Radio

    values = options.receiver_values(args)
    conditions = defaults | options.given_values(args, Conditions.model_fields)
    return Radio(values.pop("waveform", waveform), values, **conditions)


def build_lifelike_radio(args: argparse.Namespace, waveform: str = "single-carrier") -> Radio:
    """As `build_radio`, but by default with the carrier and clock errors of real hardware."""
    plain = build_radio(args, waveform)
    # With one sample a symbol there is no signal between the samples for a drifting clock to read.
    symbol_spaced = plain.settings.traits.symbol_rate == plain.settings.sample_rate
    offsets = {"carrier_offset": plain.symbol_rate / 1000, "clock_offset_ppm": 0 if symbol_spaced else 10}
    return build_radio(args, waveform, **offsets)
