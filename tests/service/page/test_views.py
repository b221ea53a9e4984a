import json
from dataclasses import replace

import pytest

from blindrx.service.reports import Tally
from blindrx.service.supervisor.history import History, state_of
from blindrx.service.supervisor.web.views import Views
from tests.service.page.staged import LOCKED, SEARCHING, SILENT, WAITING, Staged


def counts(**values):
    tally = Tally()
    tally.update(values)
    return tally


def test_a_run_that_spans_reports_is_one_reception():
    history = History()
    history.add(10.0, LOCKED, counts(symbols=100, runs=1, error_power=1.0))
    history.add(10.2, LOCKED, counts(symbols=900, error_power=9.0))
    history.add(11.0, WAITING, counts())
    history.add(11.6, WAITING, counts(symbols=10, runs=2, error_power=1.0))
    assert [(each.start, each.end, each.runs, each.mer_db) for each in history.receptions(0)] == [
        (10.0, 10.2, 1, pytest.approx(20)),
        (11.6, 11.6, 2, pytest.approx(10)),
    ]
    assert history.seconds(1) == [(11.0, "waiting", None, pytest.approx(10))]


def test_silence_is_trouble_except_from_a_sender_of_bursts():
    assert [state_of(status) for status in (SEARCHING, SILENT)] == ["searching", "no input"]
    assert state_of(replace(SILENT, framing="pdu")) == "waiting"
    assert state_of(replace(SILENT, framing="pdu", reason="it closed the connection")) == "no input"


def test_a_closed_stream_is_no_trouble_and_a_failed_one_is():
    streams = [
        Staged("gone", replace(WAITING, reason="closed: its signal has gone", warnings=("sheds",))),
        Staged("fine"),
        Staged("broken", replace(WAITING, reason="the stream failed, and will start again")),
    ]
    listed = json.loads(Views(lambda: streams).answer({"most": "9"}).body)["streams"]
    assert [(each["name"], each["tone"]) for each in listed] == [
        ("broken", "bad"),
        ("fine", "good"),
        ("gone", "calm"),
    ]


def test_a_brief_request_asks_for_no_signals_and_a_plain_one_lists_all_in_order():
    streams = [Staged("a"), Staged("b", SILENT)]
    views = Views(lambda: streams)
    assert json.loads(views.answer({"brief": "1", "most": "0"}).body)["chosen"]["state"] == "locked"
    assert streams[0].watched == 0
    assert [each["name"] for each in json.loads(views.answer({"most": "x"}).body)["streams"]] == ["a", "b"]
    assert streams[0].watched == 1
