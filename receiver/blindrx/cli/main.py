"""Finds the command, runs it, and turns its failures into a message and an exit code.

A command is a module of this package with `add_arguments(parser)`, `run(args) -> int`, and perhaps
`EXAMPLES`. Only the chosen one is imported, and it imports NumPy and Numba inside `run`, so that `--help`
answers at once.
"""

import codecs
import importlib
import io
import os
import signal
import sys
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from blindrx.cli.parser import Parser
from blindrx.cli.terminal import say

COMMANDS = {
    "demo": "run a simulated radio and the real service, with the live page",
    "serve": "receive IQ samples and publish symbols, channel estimates and metrics",
    "decode": "turn a recording into symbols, bits or packets",
    "inspect": "say what the signals in a recording or a live input are",
    "replay": "publish a recording as a radio would",
    "record": "save a live input as SigMF",
    "listen": "print a service's output, or explain what an endpoint is sending",
    "simulate": "write a test signal",
    "bench": "measure speed on this machine",
}


class Failure(Exception):
    """Ends a command with exit code 1 and this message."""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["help"]:
        words = [*words[1:], "--help"]
    name = f"blindrx {words[0]}" if words and words[0] in COMMANDS else "blindrx"
    # The matrices are small, so threads in BLAS only cost time. This must precede NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _print_in_any_locale()
    try:
        with _tidy_ending():
            return _run(words[0], words[1:]) if name != "blindrx" else _overview(words)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has seen enough, as with `| head`. Python would try to flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("BLINDRX_TRACEBACK"):
            raise
        return _explain(name, error)


def _print_in_any_locale() -> None:
    """What the locale cannot encode is escaped, but a file's name goes out as the bytes that it came as."""

    def escape(error: Any) -> tuple[str | bytes, int]:
        try:
            return codecs.lookup_error("surrogateescape")(error)
        except UnicodeError:
            return codecs.backslashreplace_errors(error)

    codecs.register_error("blindrx", escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="blindrx")


def _run(name: str, words: list[str]) -> int:
    module, job = importlib.import_module(f"blindrx.cli.{name}"), COMMANDS[name]
    parser = Parser(f"blindrx {name}", f"{job[0].upper()}{job[1:]}.")
    module.add_arguments(parser)
    if examples := getattr(module, "EXAMPLES", ""):
        parser.epilog = f"{parser.epilog or ''}\n\nexamples:\n{textwrap.indent(examples, '  ')}".lstrip()
    parser.set_defaults(command=name)
    return int(module.run(parser.read(words)))


def _overview(words: list[str]) -> int:
    listing = "\n".join(f"  {name:10}{job}" for name, job in COMMANDS.items())
    parser = Parser("blindrx", f"A blind radio receiver.\n\ncommands:\n{listing}")
    parser.usage = "blindrx COMMAND [options]"
    parser.epilog = "Start with `blindrx demo`. `blindrx COMMAND --help` gives a command's options."
    parser.add_argument("--version", action="store_true", help="print the version")
    if words and not words[0].startswith("-"):
        from blindrx.settings import suggestion

        parser.error(f"no such command: {words[0]}; {suggestion(words[0], COMMANDS)}")
    if not parser.read(words).version:
        parser.print_help(sys.stderr)
        return 2
    from importlib.metadata import version

    print(f"blindrx {version('blindrx')}")
    return 0


def _explain(name: str, error: Exception) -> int:
    from blindrx.settings import SettingsError

    if isinstance(error, OSError) and error.strerror:
        say(": ".join(str(part) for part in (name, error.filename, error.strerror) if part))
    elif isinstance(error, SettingsError | Failure | OSError):
        say(f"{name}: {error}")
    else:
        say(f"{name}: internal error, {type(error).__name__}: {error}\nBLINDRX_TRACEBACK=1 shows where.")
    return 2 if isinstance(error, SettingsError) else 1


@contextmanager
def _tidy_ending() -> Iterator[None]:
    """SIGTERM unwinds the command and exits with 0, and a closed pipe is noticed before the exit."""
    ours = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(0)) if ours else None
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
        sys.stdout.flush()
