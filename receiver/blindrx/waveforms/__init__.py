"""The waveforms, one folder each. A folder is found by its name and holds at least:

- `settings.py`, with a class `Settings`;
- `demodulator.py`, with `build(settings, locate) -> Engine`;
- `transmitter.py`, with a class `Transmitter(settings, rng)`.

`contract.py` describes these, and `_continuous` has the engine of every continuous waveform.
A folder whose name begins with an underscore holds what a family of waveforms shares.
"""

import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

from pydantic.fields import FieldInfo

from blindrx.settings import Settings, fold_case, parse_hertz, suggestion, wrong


@cache
def names() -> tuple[str, ...]:
    folders = (m.name for m in pkgutil.iter_modules(__path__) if m.ispkg and not m.name.startswith("_"))
    return tuple(sorted(name.replace("_", "-") for name in folders))


def canonical(waveform: str) -> str:
    """The waveform's name as `names` spells it."""
    name = str(fold_case(waveform)).replace("_", "-")
    if name not in names():
        raise wrong("waveform", waveform, f"no such waveform; {suggestion(name, names())}")
    return name


def part(waveform: str, module: str) -> ModuleType:
    """Imports one module of a waveform's folder."""
    return importlib.import_module(f"{__name__}.{canonical(waveform).replace('-', '_')}.{module}")


def settings_class(waveform: str) -> type[Settings]:
    found: type[Settings] = part(waveform, "settings").Settings
    return found


def all_fields() -> dict[str, FieldInfo]:
    """Every setting of any waveform."""
    own = {name: field for each in names() for name, field in settings_class(each).model_fields.items()}
    return own | Settings.model_fields


def parse_settings(waveform: str, values: Mapping[str, Any]) -> Settings:
    return settings_class(waveform).parse(values)


def for_real_input(waveform: str | None, values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings for samples of a real format: with no centre, they are taken for a discriminator's."""
    can_be_audio = waveform is not None and "discriminated" in settings_class(waveform).model_fields
    try:
        has_centre = bool(float(parse_hertz(values.get("center_offset", 0))))
    except (TypeError, ValueError):
        has_centre = True  # and the settings will say what is wrong with it
    return ({"discriminated": True} if can_be_audio and not has_centre else {}) | dict(values)


def with_example(waveform: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """These values, and the waveform's example where they leave a need."""
    model = settings_class(waveform)
    example = model.example_for(values) if hasattr(model, "example_for") else model.EXAMPLE
    return {**example, **values}
