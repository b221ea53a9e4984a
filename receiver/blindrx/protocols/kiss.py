"""KISS, in which a TNC hands frames to a program."""

from blindrx.results import Frame

_END, _ESCAPE = b"\xc0", b"\xdb"
_DATA_ON_PORT_0 = b"\0"
_WIFI_FCS = 4


def encode(frame: Frame) -> bytes:
    data = frame.data[:-_WIFI_FCS] if frame.protocol == "wifi" else frame.data
    escaped = data.replace(_ESCAPE, _ESCAPE + b"\xdd").replace(_END, _ESCAPE + b"\xdc")
    return _END + _DATA_ON_PORT_0 + escaped + _END
