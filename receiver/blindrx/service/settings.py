"""The settings of the service as a whole, and those that each stream has besides its receiver's."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from blindrx.settings import Folded, Hertz, Model, SettingsError, one_of, split_list, wrong

if TYPE_CHECKING:
    from blindrx_transport import SourceOptions

MOST_STREAMS, MOST_WORKERS = 1024, 64
_STREAM_NAME = re.compile(r"[\w][\w .+-]{0,62}")


def output_queue(streams: int, least: int = 1024) -> int:
    """How many messages wait for a subscriber. Streams that share a worker all publish at the same moment."""
    return max(least, 16 * streams)


def _input_address(text: str) -> str:
    from blindrx_transport.sources.base import Address

    address = Address.parse(text)
    if address.scheme != "ipc" and not address.port:
        raise ValueError("give a port from 1 to 65535")
    if address.host == "*" and address.scheme not in ("udp", "raw_tcp_listen"):
        raise ValueError("the service connects to its input, so give the sender's host, such as 127.0.0.1")
    return str(address)


def _output_address(text: str) -> str:
    from blindrx_transport.sources.base import ZEROMQ_SCHEMES, Address

    advice = "give tcp://HOST:PORT or ipc://PATH"
    try:
        address = Address.parse(text)
    except ValueError:
        raise ValueError(advice) from None
    if address.scheme not in ZEROMQ_SCHEMES:
        raise ValueError(advice)
    return str(address)


def split_host(text: str) -> tuple[str, int]:
    """Reads HOST:PORT. A port alone is on loopback."""
    from blindrx_transport.sources.base import split_authority

    text = text.strip().removeprefix("http://")
    host, port = split_authority(text if ":" in text else f":{text}")
    if port is None:
        raise ValueError("give HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080")
    return {"": "127.0.0.1", "*": "0.0.0.0"}.get(host, host), port


def _host_and_port(value: Any) -> str:
    split_host(str(value))
    return str(value)


def _frames_address(value: Any) -> str:
    text = re.sub("^(tcp|udp)://", "", str(value).strip())
    if not split_host(text)[1]:
        raise ValueError("give a port from 1 to 65535")
    return text


def split_shard(text: str) -> tuple[int, int]:
    """Reads INDEX/COUNT. The index may be the end of a pod's name, as in blindrx-2/4."""
    found = re.fullmatch(r"(?:.*-)?([0-9]{1,4}) */ *([0-9]{1,4})", text.strip())
    if not found or int(found[1]) >= int(found[2]):
        raise ValueError("give INDEX/COUNT, such as 0/3, with an index from 0 to COUNT - 1")
    return int(found[1]), int(found[2])


def _shard(text: str) -> str:
    split_shard(text)
    return text


def _format(name: str) -> str:
    from blindrx_transport.chunk import FORMATS

    return one_of(name, FORMATS)


def composed(name: str) -> str:
    """One spelling of a name, whether its accents came apart from their letters or it came as raw bytes."""
    text = name.encode(errors="surrogateescape").decode(errors="replace")  # as an ASCII locale gives flags
    return unicodedata.normalize("NFC", text)


def _stream_name(text: str) -> str:
    # Many scripts have marks that compose with no letter.
    letters = text[:1] + "".join("_" if unicodedata.category(c)[0] == "M" else c for c in text[1:64])
    if not _STREAM_NAME.fullmatch(letters):
        raise ValueError("use up to 63 letters, digits, spaces and . _ + -, and start with a letter or digit")
    return text


def _require_keys(model: Model, *names: str) -> None:
    """Checked apart from the fields, so that the error does not repeat a secret."""
    from blindrx_transport.sockets import read_key

    for name in names:
        value = getattr(model, name) or ()
        for key in [value] if isinstance(value, str) else value:
            try:
                read_key(key, secret="secret" in name)
            except (OSError, ValueError) as error:
                raise SettingsError(f"{name}: {error}") from None


_Output = Annotated[str, AfterValidator(_output_address)]
_HostAndPort = Annotated[str, BeforeValidator(_host_and_port)]
_Seconds = Annotated[float, Field(ge=0.01, le=86_400)]
_Name = Annotated[str, BeforeValidator(lambda name: composed(name) if isinstance(name, str) else name)]
_Names = Annotated[tuple[_Name, ...], BeforeValidator(split_list)]


class ServiceSettings(Model):
    output: _Output = Field("tcp://127.0.0.1:5556", description="where to publish (tcp://127.0.0.1:5556)")
    http: _HostAndPort = Field(
        "127.0.0.1:8080", description="HOST:PORT of the live page, metrics and probes (127.0.0.1:8080)"
    )
    output_secret_key: str | None = Field(None, repr=False, description="CURVE key that protects the output")
    output_client_keys: Annotated[
        tuple[str, ...], BeforeValidator(lambda keys: keys.split(",") if isinstance(keys, str) else keys)
    ] = Field((), description="public CURVE keys of the only subscribers to admit")
    shard: Annotated[str, AfterValidator(_shard)] | None = Field(
        None, description="INDEX/COUNT: run only this share of the config's streams"
    )
    only: _Names = Field((), description="run only the streams with these names")
    stuck_after: float = Field(
        60, ge=1, le=86_400, description="seconds until a silent worker fails /healthz (60)"
    )
    log_level: Annotated[Literal["debug", "info", "warning", "error"], Folded] = Field(
        "info", description="debug, info, warning or error"
    )
    watch_config: bool = Field(False, description="reload the config file when it changes, as on SIGHUP")
    save_folder: str | None = Field(
        None,
        min_length=1,
        description="save here, as SigMF, the samples around signals that were not received",
    )
    save_bytes: int = Field(1 << 30, ge=1 << 20, description="the most that saved samples take up (1 GiB)")
    save_seconds: float = Field(10, ge=0.1, le=3600, description="the length of each saved recording (10)")

    @model_validator(mode="after")
    def _keys_are_usable(self) -> Self:
        _require_keys(self, "output_secret_key", "output_client_keys")
        if self.output_client_keys and not self.output_secret_key:
            raise SettingsError("output_client_keys needs output_secret_key too")
        return self


class InputSettings(Model):
    """Streams whose addresses agree share one connection, so all of these must agree too."""

    input: Annotated[str, AfterValidator(_input_address)] = Field(
        "tcp://127.0.0.1:5555",
        description="ZeroMQ tcp:// or ipc://, or rtl_tcp://, raw_tcp://, raw_tcp_listen://, udp:// "
        "(tcp://127.0.0.1:5555)",
    )
    socket: Annotated[Literal["sub", "pull", "req"], Folded] = Field(
        "sub", description="sub for a PUB sender, pull for PUSH, req for REP"
    )
    topic: str = Field("", max_length=255, description="take only keys or topics that start with this")
    format: Annotated[str, Folded, AfterValidator(_format)] = Field(
        "cf32", description="cf32, cs16, cs8, cu8, cs24, cs32, or real f32, s16"
    )
    frequency: Hertz | None = Field(None, ge=0, description="the radio's tuning in Hz; rtl_tcp is set to it")
    gain_db: float | None = Field(None, ge=-10, le=100, description="rtl_tcp gain; automatic by default")
    ppm: int | None = Field(None, ge=-1000, le=1000, description="rtl_tcp frequency correction")
    bias_tee: bool | None = Field(None, description="switch rtl_tcp's antenna power on or off")
    input_server_key: str | None = Field(None, description="the sender's public CURVE key")
    input_secret_key: str | None = Field(None, repr=False, description="our own CURVE key for the input")
    reconnect_after: _Seconds = Field(5, description="seconds of silence before looking for the cause (5)")
    max_message_bytes: int = Field(32 << 20, ge=4096, le=1 << 28, description="largest input frame (32 MiB)")

    @model_validator(mode="after")
    def _keys_are_usable(self) -> Self:
        _require_keys(self, "input_server_key", "input_secret_key")
        if self.input_secret_key and not self.input_server_key:
            raise SettingsError("input_secret_key needs input_server_key too")
        if self.input_server_key and not self.is_zeromq:
            raise wrong("input", self.input, "only ZeroMQ inputs can use CURVE keys")
        return self

    @property
    def is_zeromq(self) -> bool:
        return self.input.startswith(("tcp://", "ipc://"))

    @property
    def default_rate(self) -> float | None:
        """What a radio that we tune ourselves is set to, if no `sample_rate` is given."""
        from blindrx_transport.sources.rtl_tcp import DEFAULT_RATE

        return float(DEFAULT_RATE) if self.input.startswith("rtl_tcp://") else None

    @property
    def has_one_reader(self) -> bool:
        """Whether a second connection would take samples away from the first."""
        return not self.is_zeromq or self.socket != "sub"

    def source_options(self, sample_rate: float | None, antennas: int | None) -> SourceOptions:
        from blindrx_transport import SourceOptions

        same = self.model_dump(exclude={"input", "input_server_key", "input_secret_key"})
        same |= {"server_key": self.input_server_key, "secret_key": self.input_secret_key}
        return SourceOptions(**same, sample_rate=sample_rate, antennas=antennas)


class StreamSettings(Model):
    name: Annotated[_Name, AfterValidator(_stream_name)] = Field("rx0", description="the stream's name (rx0)")
    raw_output: _Output | None = Field(None, description="where to publish bare cf32 symbols, for GNU Radio")
    kiss_output: Annotated[str, BeforeValidator(_frames_address)] | None = Field(
        None, description="PORT or HOST:PORT on which to serve frames as KISS over TCP"
    )
    ts_output: Annotated[str, BeforeValidator(_frames_address)] | None = Field(
        None, description="PORT or HOST:PORT to which DVB's transport stream is sent over UDP"
    )
    llr_output: _Output | None = Field(
        None, description="where to publish bare float32 log-likelihood ratios, for GNU Radio"
    )
    rigctl: _HostAndPort | None = Field(
        None, description="PORT or HOST:PORT on which Hamlib's rigctl commands set signal_frequency"
    )
    worker: str = Field(
        "", max_length=63, description="streams of one sub input share a process if this agrees"
    )
    all_signals: bool = Field(False, description="receive every signal that can be named, each as a stream")
    max_signals: int = Field(16, ge=1, le=256, description="the most that all_signals receives at once (16)")
    signal_frequency: Hertz | None = Field(
        None, description="the signal's own frequency in Hz; center_offset then follows the radio's tuning"
    )
    bits: Annotated[Literal["soft", "hard", "off"], Folded] = Field(
        "soft", description="what the bits topic carries while anyone subscribes: soft, hard or off"
    )
    idle_flush: _Seconds | None = Field(
        None, description="seconds without input before a flush (1, or two messages' worth if that is more)"
    )
    overload: Annotated[Literal["shed", "wait"] | None, Folded] = Field(
        None, description="shed samples, or make the sender wait (wait for pull and req, else shed)"
    )
    max_delay: _Seconds = Field(2, description="seconds that a sample may wait before it is shed (2)")
    inbox_bytes: int = Field(64 << 20, ge=1 << 16, le=1 << 32, description="most bytes waiting (64 MiB)")
    channel_interval: _Seconds = Field(1, description="seconds between channel estimates (1)")
    status_interval: _Seconds = Field(1, description="seconds between status messages (1)")
