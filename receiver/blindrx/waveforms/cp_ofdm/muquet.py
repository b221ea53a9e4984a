"""Muquet, de Courville and Duhamel, "Subspace-Based Blind and Semi-Blind Channel Estimation for OFDM Systems"
(2002), as functions on samples that start with a prefix and have no carrier offset.

    model = SubspaceModel(64, 16, data_carriers, pilots, fold=True)
    form = model.quadratic_form(model.noise_subspace(model.covariance(samples)))
    shape = blind_channel(form)
    taps = semi_blind_channel(model, form, pilot_gains)

    tracker = SubspaceTracker(model, model.channel_covariance(taps), forgetting_factor=0.97)
    tracker.update(model.snapshots(later_samples))
    taps = tracker.semi_blind_channel(pilot_gains)

A channel is L + 1 taps, earliest first, for a prefix of L samples.
"""

from blindrx.waveforms.cp_ofdm.paper.baselines import Carriers, decision_directed, training_channel
from blindrx.waveforms.cp_ofdm.paper.subspace import (
    SubspaceModel,
    blind_channel,
    scale_to_pilots,
    semi_blind_channel,
)
from blindrx.waveforms.cp_ofdm.paper.subspace_tracker import SubspaceTracker

__all__ = [
    "Carriers",
    "SubspaceModel",
    "SubspaceTracker",
    "blind_channel",
    "decision_directed",
    "scale_to_pilots",
    "semi_blind_channel",
    "training_channel",
]
