"""Frames as a pcap file. Those of 802.11 have radiotap headers (www.radiotap.org)."""

import struct

from blindrx.results import Frame

_LINK_TYPES = {"wifi": 127, "ax25": 3, "ccsds": 147, "dvb-s": 243, "dvb-t": 243}
"""CCSDS transfer frames have no type of their own, and get USER0."""
_LONGEST_PACKET = 65535

_TIMER, _FLAGS, _RATE, _CHANNEL = 1, 2, 4, 8
_HAS_FCS = 0x10
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x40, 0x80, 0x100


def file_header(protocol: str) -> bytes:
    return struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _LONGEST_PACKET, _LINK_TYPES[protocol])


def record(frame: Frame, seconds: float, start_time: float | None, frequency: float | None) -> bytes:
    """One packet that arrived `seconds` into a recording, at `frequency` Hz if that is known."""
    elapsed = round(seconds * 1e6)
    packet = (_radiotap(frame, elapsed, frequency) if frame.protocol == "wifi" else b"") + frame.data
    whole, micro = divmod(round((start_time or 0) * 1e6) + elapsed, 1_000_000)
    return struct.pack("<IIII", whole % 2**32, micro, len(packet), len(packet)) + packet


def _radiotap(frame: Frame, microseconds: int, frequency: float | None) -> bytes:
    present = _TIMER | _FLAGS | _RATE
    fields = struct.pack("<QBB", microseconds % 2**64, _HAS_FCS, min(round(frame.bit_rate / 500e3), 255))
    if frequency and 1e9 < frequency < 8e9:
        present |= _CHANNEL
        band = _BAND_2_GHZ if frequency < 3e9 else _BAND_5_GHZ
        fields += struct.pack("<HH", round(frequency / 1e6), _OFDM | band)
    return struct.pack("<BxHI", 0, 8 + len(fields), present) + fields
