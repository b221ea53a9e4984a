"""A frame as one line of printable ASCII, whatever its bytes are."""

_MOST_ADDRESSES = 10
_LONGEST_TEXT, _LONGEST_HEX = 256, 32  # bytes shown


def describe(protocol: str, data: bytes) -> str:
    if protocol == "ax25" and (monitored := _ax25(data)):
        return monitored
    if protocol in ("dvb-s", "dvb-t") and len(data) > 4:
        return f"PID {int.from_bytes(data[1:3]) & 0x1FFF}, counter {data[3] & 15}: {_hex(data[4:])}"
    return _hex(data)


def _ax25(data: bytes) -> str | None:
    """SOURCE>DESTINATION,REPEATERS: payload. The last address has the lowest bit of its last byte set."""
    ends = [at for at in range(14, min(len(data), 7 * _MOST_ADDRESSES + 1), 7) if data[at - 1] & 1]
    if not ends:
        return None
    destination, source, *repeaters = (_call(data[at : at + 7]) for at in range(0, ends[0], 7))
    control = data[ends[0]]
    has_protocol_byte = control & 1 == 0 or control & 0xEF == 0x03  # an I or a UI frame
    payload = data[ends[0] + 1 + has_protocol_byte :]
    is_text = 4 * sum(32 <= byte < 127 for byte in payload) >= 3 * len(payload)
    shown = _escaped(payload[:_LONGEST_TEXT]) + "..." * (len(payload) > _LONGEST_TEXT)
    return f"{source}>{','.join([destination, *repeaters])}: {shown if is_text else _hex(payload)}".rstrip()


def _call(address: bytes) -> str:
    call, ssid = _escaped(bytes(byte >> 1 for byte in address[:6])).strip(), address[6] >> 1 & 15
    return f"{call}-{ssid}" if ssid else call


def _escaped(data: bytes) -> str:
    return "".join(chr(byte) if 32 <= byte < 127 else f"<0x{byte:02x}>" for byte in data)


def _hex(data: bytes) -> str:
    return data[:_LONGEST_HEX].hex() + "..." * (len(data) > _LONGEST_HEX)
