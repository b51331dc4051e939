"""From lines of text to fields. A quotation mark that someone typed into a note must not swallow the rows below."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from pysem.data.files.columns import is_value, is_word
from pysem.data.files.header import Line

_SAMPLE = 300  # lines
_INSIDE = r'(?:[^"]|"")*+', r'(?:[^"\\]|\\.|"")*+'  # between quotation marks: as is standard, and as write.table has it


class Splitter:
    """A space as the `separator` stands for any run of spaces and tabs. `rejoined` are the lines whose quotation mark
    would have closed properly some rows further down.
    """

    def __init__(self, lines: list[str], separator: str) -> None:
        self._lines = [line.replace("\t", " ").strip() + "\n" for line in lines] if separator == " " else lines
        self._separator, self.rejoined = separator, list[int]()
        sign = re.escape(separator)
        end = rf"(?:(?P<more>{sign}+)|\n)" if separator == " " else rf" *(?:(?P<more>{sign})|\n)"
        bare = rf"(?P<bare>[^{sign}\n]*)"
        self._fields = [re.compile(rf' *(?:"(?P<quoted>{inside})"|{bare}){end}') for inside in _INSIDE]
        self._whole = re.compile(rf' *(?:"(?P<quoted>{_INSIDE[0]})"|(?!"){bare}){end}')

    @staticmethod
    def _record(field: re.Pattern[str], text: str, start: int = 0) -> tuple[list[str], int] | None:
        """And where it ends."""
        found = []
        while match := field.match(text, start):
            found.append(match["bare"] if match["quoted"] is None else match["quoted"].replace('""', '"'))
            start = match.end()
            if match["more"] is None:
                return found, start
        return None

    def _alone(self, line: str, width: int) -> list[str]:
        """A line as a row by itself: the first way of reading it that gives this many fields."""
        ways = []
        for field in self._fields:
            if record := self._record(field, line):
                ways.append(record[0])
        if len(line) < csv.field_size_limit() and not (lenient := next(self._reader([line], False)))[-1].endswith("\n"):
            ways.insert(0, lenient)
        ways.append(line.rstrip("\n").split(self._separator))
        return next((way for way in ways if len(way) == width), ways[0])

    def _reader(self, lines: list[str], strict: bool) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=True, strict=strict)

    def _are_rows(self, lines: list[str], width: int) -> bool:
        """Whether the lines that a quoted field spans are each a row, with numbers where the first has them."""
        first, *others = [self._alone(line, width) for line in lines if line.strip()]
        numeric = [j for j, field in enumerate(first) if is_value(field)]
        return bool(numeric) and all(
            len(row) == width == len(first)
            and any(is_value(row[j]) for j in numeric)
            and 2 * sum(is_word(row[j]) for j in numeric) < len(numeric)
            for row in others
        )

    def _carefully(self) -> Iterator[tuple[int, list[str]]]:
        lines, text, i, start = self._lines, "".join(self._lines), 0, 0
        sizes = Counter(
            len(row[0]) for line in lines[:_SAMPLE] if line.strip() and (row := self._record(self._whole, line))
        )
        first = self._alone(next(line for line in lines if line.strip()), 0)
        width = len(first) if len(first) >= max(sizes, default=0) or not sizes else sizes.most_common(1)[0][0]
        while i < len(lines):
            record, n = self._record(self._whole, text, start), 1
            if record is not None and (n := text.count("\n", start, record[1])) > 1:
                if self._are_rows(lines[i : i + n], width):
                    self.rejoined.append(i + 1)
                    record, n = None, 1
                elif len(record[0]) != width == len(self._alone(lines[i], width)):
                    record, n = None, 1
            yield i + 1, self._alone(lines[i], width) if record is None else record[0]
            i, start = i + n, start + len(lines[i]) if record is None else record[1]

    def records(self, skip: set[int]) -> list[Line]:
        """Each is numbered by its first line."""
        try:
            found = list(enumerate(self._reader(self._lines, True), 1))
        except csv.Error:
            found = []
        if len(found) != len(self._lines):
            found = list(self._carefully())
        return [
            Line(number, record if len(record) > 1 or self._lines[number - 1].strip() else [])
            for number, record in found
            if number not in skip
        ]
