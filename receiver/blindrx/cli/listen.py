"""`blindrx listen`: prints a service's output, or explains what any other endpoint is sending."""

from __future__ import annotations

import argparse
import itertools
import json
import math
import sys
import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from blindrx.cli.main import Failure
from blindrx.protocols.text import describe
from blindrx.settings import SettingsError, wrong

if TYPE_CHECKING:
    from blindrx_transport import Message, Subscriber
    from blindrx_transport.sources.base import Address

_KINDS = ("symbols", "channel", "status", "bits", "frames")
_FIRST_MESSAGE_SECONDS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("endpoint", nargs="?", default="tcp://127.0.0.1:5556", help="a service's output, or any live input")
    add("--topic", action="append", default=[], help="only topics that start so, such as rx0/status")
    add("--json", action="store_true", help="print each message's header as a line of JSON")
    add("--count", type=int, help="stop after this many messages")
    add("--seconds", type=float, help="stop after this long (an input is watched for 2 s by default)")
    add("--socket", choices=["sub", "pull", "req"], help="read a PUSH or REP sender too, taking its samples")
    add("--server-key", help="the peer's public CURVE key, or a file that holds it")
    add("--secret-key", help="our own CURVE key, for a peer that admits only known clients")


def run(args: argparse.Namespace) -> int:
    from blindrx_transport.sources.base import ZEROMQ_SCHEMES, Address

    for name in ("count", "seconds"):
        if (value := getattr(args, name)) is not None and not 0 < value < 1e9:
            raise wrong(name, value, "it should be above 0 and below 1e9")
    try:
        address = Address.parse(args.endpoint)
        if address.scheme not in ZEROMQ_SCHEMES or not _print_service(address, args):
            _explain_input(address, args)
    except ValueError as error:
        raise SettingsError(f"{args.endpoint}: {error}") from None
    except KeyboardInterrupt:
        pass
    return 0


def _print_service(address: Address, args: argparse.Namespace) -> bool:
    """Returns False if the peer turns out to be something other than a service."""
    from blindrx_transport import MessageError, Subscriber

    if _choose_socket(address, args) != "sub":
        return False
    keys = {"server_key": args.server_key, "secret_key": args.secret_key}
    with Subscriber(str(address), *args.topic, **keys) as subscriber:
        messages = _messages(subscriber, address, args.seconds or math.inf)
        try:
            first = next(messages)
        except MessageError:
            return False
        if first.kind not in _KINDS:
            return False
        summary = _Summary()
        for message in itertools.islice(itertools.chain([first], messages), args.count):
            if line := _as_json(message) if args.json else summary.line(message):
                print(line, flush=True)
        if not args.json and (rest := summary.rest()):
            print(rest)
    return True


def _choose_socket(address: Address, args: argparse.Namespace) -> str:
    from blindrx_transport.sources.probe import SOCKET_FOR, probe

    peer, deadline = probe(address), time.monotonic() + min(args.seconds or math.inf, _FIRST_MESSAGE_SECONDS)
    while peer.kind == "absent" and time.monotonic() < deadline:  # it may be starting just now
        time.sleep(0.2)
        peer = probe(address)
    using: str = args.socket or "sub"
    advice = peer.advice(address, using, bool(args.server_key))
    if advice is None or (peer.kind == "curve" and args.server_key):
        return using
    if SOCKET_FOR.get(peer.kind, "sub") != "sub" and not args.socket:
        advice += ", here and for serve. Reading it takes samples away from any other reader"
    raise Failure(f"{peer.description}: {advice}")


def _messages(subscriber: Subscriber, address: Address, seconds: float) -> Iterator[Message]:
    end, heard = time.monotonic() + seconds, False
    while (left := end - time.monotonic()) > 0:
        if message := subscriber.receive(min(left, _FIRST_MESSAGE_SECONDS)):
            heard = True
            yield message
        elif not heard and left > _FIRST_MESSAGE_SECONDS:
            print(f"{address} has sent nothing yet", file=sys.stderr)
    if not heard:
        raise Failure(f"{address} is a publisher, but sent nothing; check the sender, the topic and any keys")


def _as_json(message: Message) -> str:
    data = {"data": message.payload.hex()} if message.kind == "frames" else {}
    return json.dumps({"topic": f"{message.stream}/{message.kind}", **message.header, **data}, default=repr)


class _Summary:
    """A line for each event. Symbols and bits come too fast for that, so they are added up between lines."""

    def __init__(self) -> None:
        self._counts: dict[str, Counter[str]] = {}
        self._due: dict[str, float] = {}

    def line(self, message: Message) -> str | None:
        name, header, now = message.stream, message.header, time.monotonic()
        counts = self._counts.setdefault(name, Counter())
        counts["messages lost"] += message.lost
        if message.kind in ("symbols", "bits"):
            counts[message.kind] += message.array.size
        if message.kind == "status":
            text = _describe_status(header) + self._take_counts(name)
        elif message.kind == "frames":
            protocol, data = header.get("protocol", "wifi"), message.payload
            shown = data[:24].hex(" ") if protocol == "wifi" else describe(str(protocol), bytes(data))
            text = f"frame of {len(data)} bytes: {shown}"
        elif message.kind == "channel":
            text = f"channel (antennas, layers, taps) = {message.array.shape}"
        elif message.kind == "symbols" and not header.get("continues"):
            text = f"run {header.get('run')} starts at sample {header.get('input_index')}"
        elif now > self._due.setdefault(name, now + 2):
            text = self._take_counts(name).removeprefix("; ")
        else:
            return None
        return _printable(f"{name}: {text}")

    def rest(self) -> str:
        lines = [f"{name}: {text[2:]}" for name in self._counts if (text := self._take_counts(name))]
        return "\n".join(map(_printable, lines))

    def _take_counts(self, name: str) -> str:
        counts, self._counts[name] = self._counts[name], Counter()
        self._due[name] = time.monotonic() + 2
        return "".join(f"; {count:,} {kind}" for kind, count in counts.items() if count)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _describe_status(header: dict[str, Any]) -> str:
    figures = {
        "mer_db": "MER {:.1f} dB",
        "carrier_offset": "carrier {:+.0f} Hz",
        "clock_offset_ppm": "clock {:+.1f} ppm",
        "level_db": "level {:.1f} dB",
    }
    parts = ["locked" if header.get("locked") else f"not locked ({header.get('reason')})"]
    parts += [form.format(header[key]) for key, form in figures.items() if isinstance(header.get(key), float)]
    return ", ".join(parts) + "".join(f"; warning: {warning}" for warning in header.get("warnings") or ())


def _explain_input(address: Address, args: argparse.Namespace) -> None:
    from blindrx_transport import SourceOptions
    from blindrx_transport.survey import survey

    socket, topic = args.socket or "sub", args.topic[0] if args.topic else ""
    options = SourceOptions(socket, topic, server_key=args.server_key, secret_key=args.secret_key)
    found = survey(address, options, args.seconds or 2, args.count)
    print(json.dumps({"v": 1, **found.facts()}) if args.json else "\n".join(map(_printable, found.lines())))
