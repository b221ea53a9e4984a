"""Search, lock and replay, for every waveform that is not sent in packets."""
