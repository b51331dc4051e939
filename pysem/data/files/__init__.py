"""Reading data files as people save them. What is ambiguous is refused, with the option that settles it."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pysem.data.files.compressed import is_compressed, unpacked
from pysem.data.files.delimited import read_delimited
from pysem.data.files.packages import read_arrow, read_excel, read_statistical
from pysem.data.files.r import read_r
from pysem.data.files.reading import Reading, Sheet, file_bytes

_R = (".rds", ".rda", ".rdata")


def _reader_for(path: Path, head: bytes) -> Callable[[Path, Reading], Sheet]:
    """By the first bytes, or else the suffix. An .xls file is sometimes text."""
    suffix = path.suffix.lower()
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_excel
    if head.startswith((b"$FL2", b"$FL3")) or suffix in (".sav", ".zsav", ".por"):
        return partial(read_statistical, "por" if suffix == ".por" else "sav", "SPSS")
    if head.startswith(b"<stata_dta>") or suffix == ".dta":
        return partial(read_statistical, "dta", "Stata")
    if suffix in (".sas7bdat", ".xpt"):
        return partial(read_statistical, "xport" if suffix == ".xpt" else "sas7bdat", "SAS")
    if head.startswith((b"PAR1\x15", b"ARROW1\0", b"FEA1\0")) or suffix in (".parquet", ".feather", ".arrow"):
        return read_arrow
    return read_r if suffix in _R else read_delimited


def read_file(source: str | os.PathLike[str], reading: Reading) -> Sheet:
    path = Path(source).expanduser()
    head = file_bytes(path, 16)
    if path.suffix.lower() in _R or not is_compressed(path, head):
        return _reader_for(path, head)(path, reading)
    with unpacked(path, head, reading) as (inner, options):
        return _reader_for(inner, file_bytes(inner, 16))(inner, options)
