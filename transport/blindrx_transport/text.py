"""The one way in which a file's bytes become text."""


def text_of(data: bytes) -> str:
    """UTF-16 after its byte order mark, else UTF-8, else Windows-1252. Latin-1 takes any bytes at all."""
    from bs4 import UnicodeDammit  # unlike statistical detectors, it never misreads valid UTF-8

    return UnicodeDammit(data, user_encodings=["utf-8", "windows-1252", "latin-1"]).unicode_markup or ""
