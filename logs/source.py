"""From a file, compressed or not and in any encoding, to blocks of whole lines within limits."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedReader

import numpy as np

__all__ = ["MAX_BYTES", "MAX_LINES", "MAX_LINE_BYTES", "Block", "decode", "read_blocks"]

MAX_LINES = 25_000_000
MAX_BYTES = 4 * 2**30
MAX_LINE_BYTES = 2**20
_CHUNK_BYTES = 4 * 2**20

_OTHER_FORMATS = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"PAR1\x15": "a Parquet file",
    rb"BZh\d1AY": "compressed with bzip2",
    rb"\xfd7zXZ": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
# The mark of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_WIDE_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"[^\0]\0[^\0]\0": "utf-16-le",
    rb"\0[^\0]\0[^\0]": "utf-16-be",
}
_SAVE_AS_TEXT = "save the log as CSV, TSV or JSON Lines, plain or gzipped"


@dataclass(frozen=True)
class Block:
    """Lines that each end in a line feed, in an encoding that extends ASCII."""

    data: bytes
    first_line: int


def read_blocks(file: BufferedReader) -> Iterator[Block]:
    """The lines of an open file. Raises ValueError if it is damaged or past a limit."""
    if file.seekable():
        _check_size(os.fstat(file.fileno()).st_size)
        # Counting is far cheaper than parsing, so an oversized file is refused before any
        # of it is kept. A pipe can be read only once, and meets the limits as it goes.
        for _ in _blocks(file):
            pass
        file.seek(0)
    yield from _blocks(file)


def decode(data: bytes) -> str:
    """Text for display and for matching names. Times are ASCII, so the code page is harmless."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _blocks(file: BufferedReader) -> Iterator[Block]:
    line, unfinished, after_return = 1, b"", False
    for chunk in _transcoded(_decompressed(file)):
        # A chunk may end between the two halves of CRLF.
        data = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = unfinished + data
        _check_text(data, line)
        end = data.rfind(b"\n") + 1
        # Several times faster than bytes.count, which would dominate the first pass.
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        unfinished = data[end:]
        if line - 1 + count + bool(unfinished) > MAX_LINES:
            raise ValueError(f"it has more than {MAX_LINES:,} lines, the limit; split the log")
        if end:
            yield Block(data[:end], line)
        line += count
    if unfinished:
        yield Block(unfinished + b"\n", line)


def _decompressed(file: BufferedReader) -> Iterator[bytes]:
    # One byte is all that a pipe is sure to show, and no text starts with this one.
    stream = gzip.GzipFile(fileobj=file) if file.peek(1).startswith(b"\x1f") else file
    size = 0
    try:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            _check_size(size)
            yield chunk
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged ({error}); get a fresh copy") from None


def _transcoded(chunks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(chunks, b"")
    for signature, kind in _OTHER_FORMATS.items():
        if re.match(signature, first):
            raise ValueError(f"it is {kind}; {_SAVE_AS_TEXT}")
    encoding = next((name for mark, name in _WIDE_ENCODINGS.items() if re.match(mark, first)), None)
    if encoding is None:
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield decoder.decode(first).encode()
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise ValueError(f"its {encoding} text is damaged ({error}); save it as UTF-8") from None


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds more than {MAX_BYTES:,} bytes, the limit after decompression; "
            "split the log or remove columns"
        )


def _check_text(data: bytes, first_line: int) -> None:
    def line_at(position: int) -> int:
        return first_line + data.count(b"\n", 0, position)

    if (position := data.find(b"\0")) >= 0:
        raise ValueError(
            f"line {line_at(position)} has a NUL byte, so the file is damaged or is not text; "
            + _SAVE_AS_TEXT
        )
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            raise ValueError(
                f"line {line_at(start)} is longer than {MAX_LINE_BYTES:,} bytes, the limit; "
                "put one request on each line and remove very long fields"
            )
        start = end + 1
