"""Text files: their encoding, and their separator."""

import codecs
import io
import itertools
import re
from collections import Counter
from pathlib import Path

from pysem.data.files.columns import is_value
from pysem.data.files.fields import Splitter
from pysem.data.files.grid import sheet_of
from pysem.data.files.header import Line, header_of, is_ragged
from pysem.data.files.reading import Reading, Sheet, file_bytes
from pysem.errors import DataError, listing, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROL = re.compile("[\0-\x08\x0e-\x1f]")
_SAMPLE = 300  # lines that decide the separator
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d.]*\d,\d+([eE][-+]?\d+)?")


def _word_at(text: str, position: int) -> str:
    before, after = text[max(position - 9, 0) : position], text[position + 1 : position + 10]
    return re.split(r"\W", before)[-1] + text[position] + re.split(r"\W", after)[0]


def read_text(path: Path, encoding: str | None = None) -> str:
    """With plain line ends. Bytes that are not Unicode are taken to be Western European, with a warning."""
    raw = file_bytes(path)
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    zeros = [raw[offset:2000:2].count(0) > len(raw[:2000]) / 3 for offset in (0, 1)]
    bare = {(True, False): "utf-16-be", (False, True): "utf-16-le"}.get((zeros[0], zeros[1]), "utf-8")
    try:
        text = raw.decode(
            encoding or marked or bare, "strict" if encoding or marked or bare != "utf-8" else "surrogateescape"
        )
    except (UnicodeError, LookupError):
        raise DataError(
            f"{path.name} is not text in the encoding {encoding or marked or bare!r}. Check `encoding`."
        ) from None
    text = text.rstrip("\0\x1a")
    if "\0" in text and (_CONTROL.search(text.partition("\n")[0]) or len(_CONTROL.findall(text)) > len(text) / 5):
        raise DataError(
            f"{path.name} is not a text file, nor one of Excel, SPSS, Stata, SAS, R or Arrow. Save it as CSV."
        )
    if stray := re.search("[\udc80-\udcff]", text):
        text = text.translate(_WESTERN)
        warn(
            f"{path.name} is not all in UTF-8, so the rest was read as Windows-1252. Numbers are not affected. If text "
            f"such as {_word_at(text, stray.start())!r} looks wrong, pass the right `encoding` to Data; else pass "
            'encoding="cp1252".'
        )
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").replace("\0", "\ufffd"))


def _score(records: list[Line], separator: str, reading: Reading) -> tuple[float, float] | None:
    """How many lines have one length, with a header of that length; and then how many fields are numbers or dates."""
    ragged = separator != " " and is_ragged(records)
    widths = Counter(len(records[0].fields if ragged else line.fields) for line in records)
    for width, n in widths.most_common(2):
        if width > 1 and (reading.names is None or len(reading.names) > 1) and n >= len(records) / 2:
            headed = reading.names is not None or header_of(records, separator != ",") is not None
            as_named = reading.names is not None and width == len(reading.names)
            fields = [field for line in records[-20:] for field in line.fields]
            return n / len(records) + headed + as_named, sum(map(is_value, fields)) / len(fields)
    return None


def _separator(lines: list[str], reading: Reading, skip: set[int]) -> str:
    """The one with the best score, where a header has it too. NUL is for a file of one column."""
    opened = itertools.accumulate(line.count('"') for line in lines)  # the sample must not end within a long note
    size, scores = next((n for n, marks in enumerate(opened, 1) if n >= _SAMPLE and not marks % 2), _SAMPLE), {}
    for separator in "\t;|, ":
        records = [line for line in Splitter(lines[:size], separator).records(skip) if line.fields]
        if score := _score(records, separator, reading):
            scores[separator] = score[0] + 0.01 * (score[1] > 0) + 0.02 * (len(records[0].fields) > 1)
    best = max(scores, key=scores.__getitem__, default="\0")
    body = [line.strip().strip('"') for line in lines[1:_SAMPLE] if "," in line]
    if best == "," and "," not in lines[0] and reading.names is None and all(map(_DECIMAL_COMMA.fullmatch, body)):
        return "\0"
    return "\0" if best == " " and scores[best] < 1 and len(lines[0].split()) == 1 else best


def _unwrapped(lines: list[Line], width: int) -> list[Line]:
    """Mplus lets a row run over several lines."""
    filled = [line for line in lines if line.fields]
    totals = list(itertools.accumulate(len(line.fields) for line in filled[:width]))
    if width not in totals[1:] or len(filled) % (n := totals.index(width) + 1):
        return lines
    starts = range(0, len(filled), n)
    return [Line(filled[i].number, [x for line in filled[i : i + n] for x in line.fields]) for i in starts]


def read_delimited(path: Path, reading: Reading) -> Sheet:
    lines = io.StringIO(read_text(path, reading.encoding).rstrip("\n ") + "\n").readlines()
    if not lines[0].strip() and len(lines) == 1:
        raise DataError(f"{path.name} is empty.")
    skip, separator = set(() if reading.skip is None else reading.skip), reading.separator
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's convention
        skip, separator = skip | {1}, separator or stated[1]
    splitter = Splitter(lines, separator := separator or _separator(lines, reading, skip))
    records = splitter.records(skip)
    if splitter.rejoined:
        warn(
            f"A quotation mark in line {listing(splitter.rejoined, 6)} of {path.name} is not closed until a later "
            "line. "
            "The lines between look like rows of data, and were read as such. Check that they are not one long note."
        )
    if separator == " " and reading.names is not None:
        records = _unwrapped(records, len(reading.names))
    row_names = separator != "," or all(line.startswith('"') for line in lines[:_SAMPLE])
    return sheet_of(records, path.name, reading, row_names, separator)
