"""From symbols to frames. `chain.py` is the way in, and each protocol is a composition of `codes`."""
