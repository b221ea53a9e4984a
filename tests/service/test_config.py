import pytest

from blindrx import SettingsError, waveforms
from blindrx.factory import make_receiver
from blindrx.service import parse_config, read_config_file
from blindrx.service.settings import split_host

TEXT = """# Café on the roof
input = "tcp://127.0.0.1:6000"
sample_rate = "2.4M"
waveform = "single-carrier"
symbol_rate = 9600

[streams.beacon]
center_offset = -25e3
constellation = "bpsk"

[streams.data]
symbol_rate = "100k"
"""
LONE = {"waveform": "single-carrier", "sample_rate": 1e6, "symbol_rate": 1e5}
SAVED = {
    "plain": TEXT.encode(),
    "bom and crlf": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": TEXT.replace("\n", "\r").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "cp1252": TEXT.encode("cp1252"),
    "dashes": TEXT.replace("_", "-").encode(),
    "capitals": TEXT.replace("sample_rate", "Sample_Rate").replace("bpsk", "BPSK").encode(),
    "pasted": TEXT.replace('= "', "=\u00a0“").replace('"', "”").replace("-25", "−25").encode(),
    "array of tables": TEXT.replace("[streams.", '[[stream]]\nname = "')
    .replace("n]", 'n"')
    .replace("a]", 'a"')
    .encode(),
}


def load(tmp_path, content, overrides=None):
    path = tmp_path / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return parse_config(read_config_file(path), overrides)


@pytest.mark.parametrize("form", SAVED)
def test_files_read_the_same_however_they_were_saved(tmp_path, form):
    beacon, data = load(tmp_path, SAVED[form]).streams
    assert (beacon.name, beacon.sample_rate, beacon.checked.symbol_rate) == ("beacon", 2.4e6, 9600)
    assert (beacon.checked.center_offset, beacon.checked.constellation) == (-25e3, "bpsk")
    assert (data.name, data.checked.symbol_rate, data.input.input) == ("data", 1e5, "tcp://127.0.0.1:6000")


def test_overrides_beat_the_file(tmp_path):
    config = load(tmp_path, TEXT, {"symbol_rate": "1k", "http": "9000"})
    assert [stream.checked.symbol_rate for stream in config.streams] == [1000, 1000]
    assert config.settings.http == "9000"


def test_defaults_are_on_loopback():
    config = parse_config({})
    [stream] = config.streams
    assert (stream.name, stream.waveform, stream.sample_rate) == ("rx0", None, None)
    assert all(
        "127.0.0.1:" in at for at in (config.settings.output, config.settings.http, stream.input.input)
    )


def test_shared_values_reach_only_the_waveforms_that_have_them():
    streams = {"a": {}, "b": {"waveform": "wifi"}}
    a, b = parse_config(LONE | {"sample_rate": 20e6, "streams": streams}).streams
    assert ("symbol_rate" in a.receiver, "symbol_rate" in b.receiver) == (True, False)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("symbol_rat = 1", "symbol_rat: no such setting; did you mean symbol_rate?"),
        (
            "[streams.a]\nconstelation = 1",
            "stream a: constelation: no such setting; did you mean constellation",
        ),
        ("[beacon]\nsymbol_rate = 1", r"write \[streams.beacon\]"),
        ("[streams.a]\nhttp = 80", "http is for the whole service"),
        ("\nsample_rate = 2.4M", r'(?s)line 2.*sample_rate = "2.4M"'),
        ("sample_rate = 1\nsample-rate = 2", "given twice"),
        ("", "is empty"),
        ("streams = 3", r"\[streams.NAME\]"),
        ("[[streams]]\nname = 'a'\n[[streams]]\nname = 'a'", "two streams are named a"),
        ('[streams."a/b"]', "name = 'a/b'"),
        pytest.param("x = " + "[" * 100_000, "nested too deeply", id="deep array"),
        pytest.param("a" + ".a" * 100_000 + " = 1", "nested too deeply", id="deep key"),
        pytest.param("#" * (2 << 20), "not a config file", id="huge"),
        pytest.param("ppm = " + "9" * 10_000, "not valid TOML", id="long number"),
        pytest.param("".join(f"[streams.s{n}]\n" for n in range(1025)), "too many", id="1025 streams"),
        pytest.param(
            "".join(f"[streams.s{n}]\nworker='{n}'\n" for n in range(65)), "too many", id="65 workers"
        ),
        pytest.param(bytes(range(256)), "not valid TOML", id="binary"),
    ],
)
def test_a_faulty_file_names_the_cause(tmp_path, content, words):
    with pytest.raises(SettingsError, match=words):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"input": "capture.cf32"}, "input = 'capture.cf32': give tcp://HOST:PORT"),
        ({"input": "tcp://*:5555"}, "give the sender's host"),
        ({"input": "tcp://127.0.0.1:5556"}, "the service's own output"),
        ({"input": "udp://127.0.0.1:9", "sample_rate": None}, "sample_rate .* is missing"),
        ({"output": "udp://127.0.0.1:9"}, "output = .*give tcp://"),
        ({"raw_output": "tcp://127.0.0.1:5556"}, "output has that address"),
        ({"http": "everywhere"}, "http = 'everywhere': give HOST:PORT"),
        ({"socket": "push"}, "socket = 'push'.*'sub', 'pull' or 'req'"),
        ({"idle_flush": "nan"}, "idle_flush = 'nan'"),
        ({"stuck_after": 0.5}, "stuck_after = 0.5"),
        ({"inbox_bytes": 10**15}, "inbox_bytes"),
        ({"equalizer_taps": 10**9}, "equalizer_taps"),
        ({"symbol_rate": None, "sample_rate": None}, "symbol_rate .* is missing"),
        ({"fft_size": 64}, "fft_size"),
        ({"bit_mapping": "1,0"}, "qpsk needs 4 numbers"),
        ({"signal_frequency": "100M", "center_offset": 0}, "not both"),
        ({"output_client_keys": "a" * 40}, "needs output_secret_key"),
        ({"streams": {"a": {}, "b": {"format": "cs16"}}}, "streams a and b share .* the same format"),
        ({"shard": "2/2"}, "shard = '2/2'"),
        ({"shard": "1/2"}, "at most 1 shards"),
        ({"only": "rx1"}, "did you mean rx0"),
    ],
)
def test_a_wrong_setting_names_itself(values, words):
    with pytest.raises(SettingsError, match=words):
        parse_config(LONE | values)


def test_a_mistyped_secret_is_not_repeated():
    with pytest.raises(SettingsError, match="output_secret_key") as refusal:
        parse_config(LONE | {"output_secret_key": "hunter2"})
    assert "hunter2" not in str(refusal.value)


def test_shards_cover_each_stream_once_and_keep_a_dongle_together():
    dongle = {"input": "rtl_tcp://127.0.0.1"}
    values = LONE | {"streams": {"a": {}, "b": dongle, "c": {}, "d": dongle, "e": {}}}
    shards = [parse_config(values, {"shard": shard}).streams for shard in ("0/3", "blindrx-1/3", "2/3")]
    assert [[stream.name for stream in streams] for streams in shards] == [["a", "e"], ["b", "d"], ["c"]]
    assert [stream.name for stream in parse_config(values, {"only": "e,b"}).streams] == ["b", "e"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_name_keeps_its_accents(tmp_path, encoding):
    [stream] = load(tmp_path, "# 25 µs – ±3°\nname = “Zürich”".encode(encoding)).streams
    assert stream.name == "Zürich"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("9000", ("127.0.0.1", 9000)),
        (":0", ("127.0.0.1", 0)),
        ("*:80", ("0.0.0.0", 80)),
        ("http://Host:1/", ("Host", 1)),
        ("[::1]:80", ("::1", 80)),
    ],
)
def test_http_addresses(text, expected):
    assert split_host(text) == expected


def test_only_a_given_rate_counts_as_given():
    dongle = {"input": "rtl_tcp://127.0.0.1"}
    a, b = parse_config({"streams": {"a": dongle, "b": {"sample_rate": 1e6}}}).streams
    assert (a.sample_rate, a.receiver, b.receiver) == (2_048_000, {}, {"sample_rate": 1e6})


@pytest.mark.parametrize(
    "values",
    [
        *({"waveform": name, **waveforms.settings_class(name).EXAMPLE} for name in waveforms.names()),
        LONE | {"symbol_rate": 50, "center_offset": -1e6},
        LONE | {"symbol_rate": 5e9, "method": "zf", "oversampling": 8},
        {"waveform": "cp-ofdm", "preset": "hiperlan2"},
        {"waveform": "zero-padded", "symbol_rate": 9600, "block_symbols": 8, "guard": 2}
        | {"method": "direct", "noise_correlation": 0.3},
        {"center_offset": 4e11},
    ],
)
def test_a_stream_is_checked_before_its_input_states_the_rate(values):
    [stream] = parse_config(values | {"sample_rate": None}).streams
    assert stream.sample_rate is None
    make_receiver(stream.waveform, **stream.receiver, sample_rate=stream.checked.sample_rate)


BLOCKS = "symbol_rate block_symbols guard forgetting_factor"
RELEASED_REACH = {
    "single-carrier": "symbol_rate equalizer_taps oversampling delay channel_order noise_colour loading "
    "forgetting_factor step_size",
    "cp-ofdm": "preset fft_size prefix carriers pilots pilot_polarity training subcarrier_spacing "
    "forgetting_factor covariance_window pilot_weight fold",
    "wifi": "",
    "zero-padded": f"{BLOCKS} precoder channel_order step_size noise_correlation",
    "sync-equalizer": f"{BLOCKS} precoder pilot_interval pilot_block guard_kind channel_order",
    "mimo-zp": f"{BLOCKS} pilot_interval pilot_block layers tau debias",
}


@pytest.mark.parametrize("waveform", RELEASED_REACH)
def test_a_released_key_at_the_top_reaches_the_waveforms_that_it_did(waveform):
    """New keys and waveforms are free. An old waveform that gains an old key lists it in NOT_INHERITED."""
    model, released = waveforms.settings_class(waveform), set(" ".join(RELEASED_REACH.values()).split())
    inherited = (model.model_fields.keys() - model.NOT_INHERITED) & released
    assert inherited == set(RELEASED_REACH[waveform].split())


def test_a_key_that_is_not_inherited_comes_only_from_a_streams_own_table(monkeypatch):
    monkeypatch.setattr(waveforms.settings_class("single-carrier"), "NOT_INHERITED", ("equalizer_taps",))
    a, b = parse_config(
        LONE | {"equalizer_taps": 8, "streams": {"a": {}, "b": {"equalizer_taps": 16}}}
    ).streams
    assert (a.checked.equalizer_taps, b.checked.equalizer_taps) == (32, 16)
