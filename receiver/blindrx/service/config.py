"""Turns a config file's tables, the environment and flags into checked settings for each stream."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from blindrx import waveforms
from blindrx.bits.settings import BitsSettings
from blindrx.protocols.settings import implied, require_fit
from blindrx.service.settings import (
    MOST_STREAMS,
    MOST_WORKERS,
    InputSettings,
    ServiceSettings,
    StreamSettings,
    composed,
    split_shard,
)
from blindrx.settings import Model, Settings, SettingsError, suggestion, wrong

_Values = dict[str, Any]
Feed = tuple[str, str, str]
OUTLETS = ("raw_output", "llr_output")
_OF_ONE_SIGNAL = (*OUTLETS, "rigctl", "kiss_output", "ts_output", "signal_frequency", "center_offset")
_STREAM_MODELS: tuple[type[Model], ...] = (InputSettings, StreamSettings, BitsSettings)
_BESIDE_RECEIVER = {"waveform"}.union(*(model.model_fields for model in _STREAM_MODELS))


@dataclass(frozen=True)
class StreamConfig:
    settings: StreamSettings
    input: InputSettings
    bits: BitsSettings
    waveform: str | None
    """None to find it by inspecting the input."""
    receiver: _Values
    """The receiver's keywords, as far as they were given."""
    checked: Settings
    """The same, read. If no `sample_rate` was given, it has rtl_tcp's, or a stand-in that suits the rest."""

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def sample_rate(self) -> float | None:
        known = "sample_rate" in self.receiver or self.input.default_rate
        return self.checked.sample_rate if known else None

    @property
    def antennas(self) -> int | None:
        return self.checked.antennas if "antennas" in self.receiver else None

    @property
    def feed(self) -> Feed:
        """Equal for streams that share a connection, and so a worker."""
        return self.input.input, "" if self.input.has_one_reader else self.input.topic, self.settings.worker

    def tuned_to(self, frequency: float, radio: float | None = None) -> "StreamConfig":
        """With this `signal_frequency`, and perhaps with the radio tuned elsewhere."""
        source = self.input if radio is None else self.input.model_copy(update={"frequency": radio})
        return replace(
            self, settings=self.settings.model_copy(update={"signal_frequency": frequency}), input=source
        )

    def signal_name(self, number: int) -> str:
        """Of one of the streams that `all_signals` opens."""
        return f"{self.name}.{number}"


@dataclass(frozen=True)
class Config:
    settings: ServiceSettings
    streams: tuple[StreamConfig, ...]


def setting_names() -> set[str]:
    """Every setting that the service takes."""
    return {*_BESIDE_RECEIVER, *ServiceSettings.model_fields, *waveforms.all_fields()}


def parse_config(values: Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """Checks a config, or raises a `SettingsError`.

    `values` may have `streams`, a table of tables by name. A stream's own values beat those at the top,
    and `overrides` beat both.
    """
    top, forced = _tidy(values), _tidy({} if overrides is None else overrides)
    tables = _stream_tables(top.pop("streams", None))
    settings = _take(ServiceSettings, top | forced)
    for name in ServiceSettings.model_fields:
        top.pop(name, None)
        forced.pop(name, None)
    if tables is None:
        streams = [_stream(top | forced)]
    else:
        streams = [_named_stream(name, table, top, forced) for name, table in tables.items()]
    _require_agreement(streams, settings)
    return Config(settings, tuple(_select(streams, settings)))


def _tidy(table: Mapping[str, Any], in_stream: bool = False) -> _Values:
    """Reads Sample-Rate as sample_rate, and refuses names that mean nothing."""
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise SettingsError(f"a config should be a table of settings by name, not {reprlib.repr(table)}")
    known = setting_names() | {"streams"}
    tidy: _Values = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_").replace(" ", "_")
        name = "streams" if name == "stream" else name
        if name not in known:
            hint = f"write [streams.{key}] for a stream, or " if isinstance(value, dict) else ""
            raise SettingsError(f"{key[:80]}: no such setting; {hint}{suggestion(name, known)}")
        if in_stream and (name in ServiceSettings.model_fields or name == "streams"):
            raise SettingsError(f"{name} is for the whole service: move it above the first table")
        if name in tidy:
            raise SettingsError(f"{name} is given twice, in different spellings")
        if value is not None:
            tidy[name] = value
    return tidy


def _stream_tables(streams: Any) -> dict[str, _Values] | None:
    if streams is None:
        return None
    if isinstance(streams, list) and all(isinstance(table, dict) for table in streams):
        names = [str(table.get("name", f"rx{n}")) for n, table in enumerate(streams)]
    elif isinstance(streams, dict) and all(isinstance(table, dict) for table in streams.values()):
        names, streams = [str(name) for name in streams], list(streams.values())
    else:
        raise SettingsError("streams: give each stream a table of its own, headed [streams.NAME]")
    if not 1 <= len(streams) <= 16 * MOST_STREAMS:
        raise SettingsError(f"the config has {len(streams)} streams; it should have 1 to {16 * MOST_STREAMS}")
    names = [composed(name) for name in names]
    if len(set(names)) < len(names):
        raise SettingsError(f"two streams are named {max(names, key=names.count)}")
    return dict(zip(names, streams, strict=True))


def _take(model: type[Model], values: _Values) -> Any:
    return model.parse({name: value for name, value in values.items() if name in model.model_fields})


def _named_stream(name: str, table: _Values, top: _Values, forced: _Values) -> StreamConfig:
    try:
        own = _tidy(table, in_stream=True)
        values = top | own | forced | {"name": name}
        if "waveform" in values and not _is_auto(values["waveform"]):  # shared values reach whom they suit
            model = waveforms.settings_class(values["waveform"])
            suited = {*own, *_BESIDE_RECEIVER, *(model.model_fields.keys() - model.NOT_INHERITED)}
            values = {key: value for key, value in values.items() if key in suited}
        return _stream(values)
    except SettingsError as error:
        raise SettingsError(f"stream {name[:80]}: {error}") from None


def _is_auto(waveform: Any) -> bool:
    return str(waveform).strip().lower() == "auto"


def _stream(values: _Values) -> StreamConfig:
    from blindrx_transport.chunk import FORMATS  # here, because it brings NumPy

    source, settings, bits = (_take(model, values) for model in _STREAM_MODELS)
    receiver = {name: value for name, value in values.items() if name not in _BESIDE_RECEIVER}
    waveform = None if _is_auto(values.get("waveform", "auto")) else waveforms.canonical(values["waveform"])
    waveform, receiver = implied(waveform, receiver)
    if not (source.is_zeromq or source.default_rate or "sample_rate" in receiver):
        raise SettingsError(f"sample_rate (--sample-rate) is missing: {source.input} cannot state it")
    if settings.signal_frequency is not None:
        if "center_offset" in receiver:
            raise SettingsError("give signal_frequency or center_offset, not both")
        if source.frequency is not None:
            receiver["center_offset"] = settings.signal_frequency - source.frequency
        elif not source.is_zeromq:
            raise SettingsError("signal_frequency needs frequency, the radio's tuning, too")
    if not FORMATS[source.format].pairs and settings.signal_frequency is None:
        receiver = waveforms.for_real_input(waveform, receiver)
    _require_sense(settings, source, receiver)
    checked = _checked(None if settings.all_signals else waveform, receiver, source.default_rate)
    if waveform and not settings.all_signals:
        require_fit(waveform, checked)
    if settings.kiss_output and not (checked.protocol or checked.traits.has_frames):
        raise wrong("kiss_output", settings.kiss_output, "there are no frames without a protocol")
    if settings.ts_output and checked.protocol not in ("dvb-s", "dvb-t"):
        raise wrong("ts_output", settings.ts_output, "it needs protocol dvb-s or dvb-t")
    if checked.traits.fixed_constellation or "constellation" in receiver:
        bits.require_fit(checked.constellation)
    return StreamConfig(settings, source, bits, waveform, receiver, checked)


def _require_sense(settings: StreamSettings, source: InputSettings, receiver: _Values) -> None:
    if settings.worker and source.has_one_reader:
        raise wrong(
            "worker", settings.worker, f"{source.input} has one reader, so its streams share a worker"
        )
    if settings.rigctl and source.frequency is None and not source.is_zeromq:
        raise SettingsError("rigctl needs frequency, the radio's tuning, too")
    for name in _OF_ONE_SIGNAL if settings.all_signals else ():
        if (value := getattr(settings, name, receiver.get(name))) is not None:
            raise wrong(name, value, "it is for one signal, so it cannot go with all_signals")


def _checked(waveform: str | None, values: _Values, default_rate: float | None) -> Settings:
    """With no waveform, only the settings that all waveforms share can be checked."""
    model = waveforms.settings_class(waveform) if waveform else Settings
    values = {name: value for name, value in values.items() if waveform or name in model.model_fields}
    if default_rate or "sample_rate" in values:
        return model.parse({"sample_rate": default_rate} | values)
    return model.parse_without_rate(values)


def _require_agreement(streams: list[StreamConfig], settings: ServiceSettings) -> None:
    first_on: dict[Feed, StreamConfig] = {}
    bound = {settings.output: "output"}
    for stream in streams:
        first = first_on.setdefault(stream.feed, stream)
        mine, theirs = (
            s.input.model_dump() | {"sample_rate": s.sample_rate, "antennas": s.antennas}
            for s in (stream, first)
        )
        if differing := [name for name in mine if mine[name] != theirs[name]]:
            shared = f"streams {first.name} and {stream.name} share {stream.input.input}"
            raise SettingsError(f"{shared}, so they need the same {', '.join(differing)}")
        for name in (*OUTLETS, "rigctl", "kiss_output"):
            if (address := getattr(stream.settings, name)) and address.rpartition(":")[2] != "0":
                if address in bound:
                    raise wrong(name, address, f"{bound[address]} has that address; give each its own")
                bound[address] = f"stream {stream.name}"
    names = {stream.name for stream in streams}
    for stream in streams:
        if taken := names.intersection(_signal_names(stream)):
            raise wrong("name", min(taken), f"all_signals gives that name to one of {stream.name}'s signals")
    for stream in streams:
        if stream.input.input == settings.output:
            raise wrong("input", settings.output, "that is the service's own output; give the radio's")


def _signal_names(stream: StreamConfig) -> list[str]:
    return [
        stream.signal_name(n + 1) for n in range(stream.settings.all_signals * stream.settings.max_signals)
    ]


def _select(streams: list[StreamConfig], settings: ServiceSettings) -> list[StreamConfig]:
    """Shards take streams in turn. Those on an input that allows one reader stay together."""
    names = [stream.name for stream in streams]
    for name in settings.only:
        if name not in names:
            raise wrong("only", name, f"no such stream; {suggestion(name, names)}")
    streams = [stream for stream in streams if stream.name in (settings.only or names)]
    if settings.shard:
        index, count = split_shard(settings.shard)
        keys = [stream.feed if stream.input.has_one_reader else stream.name for stream in streams]
        units = list(dict.fromkeys(keys))
        ours = set(units[index::count])
        if index >= len(units):
            raise wrong("shard", settings.shard, f"the config splits into at most {len(units)} shards")
        streams = [stream for stream, key in zip(streams, keys, strict=True) if key in ours]
    if (total := sum(1 + len(_signal_names(stream)) for stream in streams)) > MOST_STREAMS:
        raise SettingsError(f"{total} streams are too many for one service: shard to {MOST_STREAMS}")
    if (workers := len({stream.feed for stream in streams})) > MOST_WORKERS:
        raise SettingsError(f"{workers} inputs are too many for one service: shard to {MOST_WORKERS}")
    return streams
