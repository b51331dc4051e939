"""Text files: from bytes to lines, and from lines to fields."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

from pysem.data.files.grid import Line, header_of, sheet_of
from pysem.data.files.reading import Reading, Sheet, file_bytes
from pysem.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 300  # lines that decide the separator
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d.]*\d,\d+([eE][-+]?\d+)?")


def read_text(path: Path, encoding: str | None = None) -> str:
    """With plain line ends. Text that is not Unicode is taken to be Western European, with a warning."""
    raw = file_bytes(path)
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    zeros = [raw[offset:2000:2].count(0) > len(raw[:2000]) / 3 for offset in (0, 1)]
    bare = {(True, False): "utf-16-be", (False, True): "utf-16-le"}.get((zeros[0], zeros[1]), "utf-8")
    try:
        text = raw.decode(encoding or marked or bare)
    except (UnicodeError, LookupError):
        if encoding or marked or bare != "utf-8" or b"\0" in raw:
            raise DataError(
                f"{path.name} is not text in the encoding {encoding or marked or bare!r}. Check `encoding`."
            ) from None
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = codecs.charmap_decode(raw, "strict", text)[0]
        example = re.findall(r"[a-zA-Z]{0,9}[^\0-\x7f][a-zA-Z]{0,9}", text)[0]
        warn(
            f"{path.name} is not in UTF-8, so it was read as Windows-1252. Numbers are not affected. If text such as "
            f'{example!r} looks wrong, pass the right `encoding` to Data; else pass encoding="cp1252".'
        )
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{path.name} is not a text file, nor one of Excel, SPSS, Stata or R. Save it as CSV.")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


def _fields(lines: list[str], separator: str, path: Path, skip: set[int]) -> list[Line]:
    """A space stands for any run of spaces and tabs."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader, found, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 1
    try:
        for record in reader:
            if reader.line_num > number + 100 or (
                reader.line_num > number and reader.line_num == len(lines) and record[-1][-1:] == "\n"
            ):
                raise csv.Error("a quotation mark is not closed")
            if number not in skip:
                found.append(Line(number, record if len(record) > 1 or lines[number - 1].strip() else []))
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {number} of {path.name} cannot be split into fields: {error}.") from None
    return found


def _separator(lines: list[str], path: Path, reading: Reading, skip: set[int]) -> str:
    """The one that gives most lines one length, and a header of that length. NUL is for a file of one column."""
    scores = {}
    for separator in "\t;|, ":
        try:
            records = [line for line in _fields(lines[:_SAMPLE], separator, path, skip) if line.fields]
        except DataError:  # if this is the separator, reading the whole file says what is wrong
            records = [Line(0, line.split(separator)) for line in lines[:_SAMPLE]]
        for width, n in Counter(len(line.fields) for line in records).most_common(2):
            headed = reading.names is not None or header_of(records, separator != ",") is not None
            wanted = width > 1 and (reading.names is None or len(reading.names) > 1)
            if wanted and n >= len(records) / 2 and separator not in scores:
                as_named = reading.names is not None and width == len(reading.names)
                scores[separator] = n / len(records) + headed + as_named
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
    skip, separator = set(() if reading.skip is None else reading.skip), reading.separator
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's convention
        skip, separator = skip | {1}, separator or stated[1]
    records = _fields(lines, separator := separator or _separator(lines, path, reading, skip), path, skip)
    if separator == " " and reading.names is not None:
        records = _unwrapped(records, len(reading.names))
    row_names = separator != "," or all(line.startswith('"') for line in lines[:_SAMPLE])
    return sheet_of(records, path.name, reading, row_names, separator == ";")
