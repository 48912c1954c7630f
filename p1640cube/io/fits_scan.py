"""
Reading the headers of FITS files as instrument software writes them.

Astropy refuses a card that breaks the standard, or mends it by a guess that keeps stray quotes and comments
in the value. Here every card is taken apart leniently and put together legally.
"""

import contextlib
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
from astropy.io import fits

from ..errors import P1640Error
from ..headers import from_card_text, to_card_text
from . import spellings

MAX_CARDS = 20_000
_BLOCK, _CARD = 2880, 80
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?"
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_COMMENT = r"\s*(?:/(.*))?"
#: A legal string; one with a lone apostrophe or in double quotes; one that is never closed.
_STRINGS = (rf"'((?:[^']|'')*)'{_COMMENT}", rf"['\"](.*?)['\"]{_COMMENT}", r"['\"](.*?)(?:\s/\s(.*))?")


class IncompleteFile(P1640Error):
    """A file that ends early or lacks its partner, perhaps because it is still being written."""


class Unit(NamedTuple):
    """A header, with the place of its data in the uncompressed file."""

    header: fits.Header
    start: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return abs(self.header["BITPIX"]) // 8 * math.prod(self.shape) if self.shape else 0

    @property
    def is_image(self) -> bool:
        return self.size > 0 and self.header.get("XTENSION", "IMAGE") == "IMAGE"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, whether it is gzipped or not."""
    with path.open("rb") as file:
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file
        except EOFError as error:
            raise IncompleteFile("the compressed data end early; copy the file again") from error
        except (zlib.error, gzip.BadGzipFile) as error:
            raise P1640Error(f"the compressed data are damaged ({error}); copy the file again") from error


def scan(file: IO[bytes]) -> Iterator[Unit]:
    """Yield each header before its data are passed over, so that a caller can refuse their size at once."""
    first = True
    while (block := file.read(_BLOCK)).strip(b"\0 \r\n") or first:
        if not block.upper().startswith((b"SIMPLE" if first else b"XTENSION")[: len(block)]):
            if first:
                raise P1640Error("is not a FITS file: it does not begin with SIMPLE")
            return
        header = _header(_lines(block, file))
        unit = Unit(header, file.tell(), _shape(header))
        yield unit
        first = False
        if size := unit.size + _count(header, "PCOUNT", 0):
            file.seek(unit.start + size - 1)
            if not file.read(1):
                raise IncompleteFile("is truncated: its data end early; copy the file again")
            file.read(-size % _BLOCK)


def planes(file: IO[bytes], unit: Unit) -> Iterator[np.ndarray]:
    """The two-dimensional planes of an image, scaled."""
    dtype, shape = np.dtype(_TYPES[unit.header["BITPIX"]]), unit.shape[-2:]
    try:
        scale, zero = spellings.number(unit.header.get("BSCALE", 1)), spellings.number(unit.header.get("BZERO", 0))
    except ValueError:
        raise P1640Error("the header is damaged: BSCALE and BZERO must be numbers") from None
    file.seek(unit.start)
    for _ in range(math.prod(unit.shape[:-2])):
        data = file.read(dtype.itemsize * math.prod(shape))
        if len(data) < dtype.itemsize * math.prod(shape):
            raise IncompleteFile("has shrunk since it was opened; copy it again")
        plane = np.frombuffer(data, dtype).reshape(shape)
        if (dtype, scale, zero) == (">i2", 1, 32768):
            yield plane.view(">u2") ^ np.uint16(0x8000)
        else:
            values = plane if (scale, zero) == (1, 0) else plane * np.float64(scale) + zero
            blank = dtype.kind != "f" and "BLANK" in unit.header
            yield np.where(plane == unit.header["BLANK"], np.nan, values) if blank else values


def primary_header(path: Path) -> fits.Header:
    with opened(path) as file:
        return next(scan(file)).header


def _count(header: fits.Header, keyword: str, default: int | None = None) -> int:
    text = str(header.get(keyword, default)).strip()
    if not text.isdecimal() or int(text) >= 2**40:
        raise P1640Error(f"the header is damaged: {keyword} is {text}")
    return int(text)


def _shape(header: fits.Header) -> tuple[int, ...]:
    shape = tuple(_count(header, f"NAXIS{axis}") for axis in range(_count(header, "NAXIS", 0), 0, -1))
    if shape and header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise P1640Error(f"the header is damaged: BITPIX is {header.get('BITPIX')}")
    return shape


def _lines(block: bytes, file: IO[bytes]) -> list[bytes]:
    if b"\n" in block[: _CARD + 2]:
        lines = (block + file.read(MAX_CARDS * _CARD)).splitlines()
        if b"END" in (names := [line.strip().upper() for line in lines]):
            return lines[: names.index(b"END")]
        block = b""
    lines = []
    # A header without END gives way to data, which are not text.
    while block and len(re.findall(rb"[\0 -~]", block)) > 0.9 * len(block):
        for start in range(0, len(block), _CARD):
            if (line := block[start : start + _CARD].replace(b"\0", b" ")).strip().upper() == b"END":
                return lines
            lines.append(line)
        if len(lines) > MAX_CARDS:
            raise P1640Error(f"the header has no END within {MAX_CARDS} cards, which is the limit")
        block = file.read(_BLOCK)
    if not block and lines and len(lines) * _CARD % _BLOCK == 0 and not lines[-1].strip():
        return lines  # The padding shows that the writer had finished.
    raise IncompleteFile("the header is cut short: it has no END card; copy the file again")


def _header(lines: list[bytes]) -> fits.Header:
    cards: list[list[Any]] = []
    for line in filter(bytes.strip, lines):
        try:
            text = line.decode().rstrip()
        except UnicodeDecodeError:
            text = line.decode("cp1252", "replace").rstrip()
        if text.startswith("CONTINUE") and cards and str(cards[-1][1]).endswith("&"):
            value, comment = _value(text[8:].strip())
            cards[-1][1:] = f"{cards[-1][1][:-1]}{value}", f"{cards[-1][2]} {comment}".strip()
        elif text.startswith(("COMMENT", "HISTORY")):
            cards.append([text[:7], text[8:], ""])
        elif match := re.fullmatch(r"(?:HIERARCH ([^=]{1,40}?)|\s{0,7}([^=\s][^=]{0,19}?))\s*=\s*(.*)", text, re.S):
            keyword = re.sub(r"[^A-Z0-9_ -]" if match[1] else r"[^A-Z0-9_-]", "_", (match[1] or match[2]).upper())
            if keyword not in ("END", "CONTINUE", "COMMENT", "HISTORY", "HIERARCH"):
                cards.append([keyword if len(keyword) <= 8 else f"HIERARCH {keyword}", *_value(match[3])])
        else:
            cards.append(["COMMENT", text.strip(), ""])
    return fits.Header([legal_card(*card) for card in cards])


def legal_card(keyword: str, value: Any, comment: str) -> fits.Card:
    """A card in plain ASCII, with as much of its comment as there is room for."""
    if isinstance(value, str):
        value = to_card_text(from_card_text(value))
    room = _CARD - max(len(keyword), 8) - 6 - max(len(str(value).replace("'", "''")) + 2, 20)
    return fits.Card(keyword, value, to_card_text(comment)[: max(room, 0)])


def _value(text: str) -> tuple[Any, str]:
    for pattern in _STRINGS:
        if match := re.fullmatch(pattern, text, re.S):
            return match[1].replace("''", "'").rstrip(), (match[2] or "").strip()
    # A slash between digits belongs to a date that lacks its quotes.
    if match := re.fullmatch(rf"(T|F|{_NUMBER}|)(?!/\d){_COMMENT}", text, re.S):
        word, comment = match[1], (match[2] or "").strip()
        if word in ("T", "F", ""):
            return {"T": True, "F": False, "": ""}[word], comment
        number = float(word.upper().replace("D", "E"))
        return word if not math.isfinite(number) else int(word) if word.lstrip("+-").isdecimal() else number, comment
    word, _, comment = text.partition(" /")
    return word.strip(), comment.strip()
