"""The settings that the user gave, which no guess may override."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from blindrx import waveforms
from blindrx.settings import Settings, SettingsError, parse_hertz, suggestion, wrong
from blindrx.waveforms.wifi.settings import WIDTHS


class Known:
    """Raises a `SettingsError` if no waveform can have these settings, whatever the others turn out to be."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = {name: value for name, value in values.items() if value is not None}
        only = self.values.pop("waveform", None)
        shared = {k: v for k, v in self.values.items() if k in Settings.model_fields}
        self.shared = Settings.parse(shared)
        self.waveforms = self._possible([waveforms.canonical(only)] if only else list(waveforms.names()))
        """Those that have all the given settings."""

    def frequency(self, name: str) -> float | None:
        """A given rate or offset, in cycles per sample."""
        given = self.values.get(name)
        return None if given is None else float(parse_hertz(given)) / self.shared.sample_rate

    def whole(self, name: str) -> int | None:
        return int(float(self.values[name])) if name in self.values else None

    def choices(self, name: str, usual: tuple[Any, ...]) -> tuple[Any, ...]:
        return (self.values[name],) if name in self.values else usual

    def complete(self, waveform: str) -> bool:
        """Whether a waveform needs nothing more than was given."""
        return waveform in self.waveforms and not self._faults(waveform)

    def _faults(self, waveform: str) -> list[str]:
        try:
            narrowest = {"channel_width": min(WIDTHS)} if waveform == "wifi" else {}  # as it is sought too
            waveforms.settings_class(waveform).model_validate(narrowest | self.values)
        except ValidationError as error:
            return [fault["type"] for fault in error.errors()]
        return []

    def _possible(self, names: list[str]) -> list[str]:
        fields = {name: waveforms.settings_class(name).model_fields for name in names}
        every = {setting for own in fields.values() for setting in own}
        for setting in self.values.keys() - every:
            raise wrong(setting, self.values[setting], f"no such setting; {suggestion(setting, every)}")
        having = [name for name in names if self.values.keys() <= fields[name].keys()]
        if not having:
            own = ", ".join(sorted(self.values.keys() - Settings.model_fields.keys()))
            raise SettingsError(f"no one waveform has all of these settings: {own}")
        if possible := [name for name in having if set(self._faults(name)) <= {"missing"}]:
            return possible
        try:
            waveforms.parse_settings(min(having, key=lambda name: len(self._faults(name))), self.values)
        except SettingsError as error:
            lines = [line for line in str(error).splitlines() if ") is missing: " not in line]
        raise SettingsError("\n".join(lines))
