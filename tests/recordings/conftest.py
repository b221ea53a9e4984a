import numpy as np
import pytest

from blindrx.recordings.reader import open_recording


@pytest.fixture
def load(tmp_path):
    def load(name, data=None, *, beside=None, **given):
        for file, content in {**(beside or {}), **({} if data is None else {name: data})}.items():
            (tmp_path / file).write_bytes(content)
        with open_recording(tmp_path / name, **given) as recording:
            recording.read = list(recording.chunks(7))
        recording.samples = np.hstack([chunk.samples for chunk in recording.read])
        return recording

    return load
