"""Reading data files as people save them. What is ambiguous is refused, with the option that settles it."""

import os
from pathlib import Path

from pysem.data.files.delimited import read_delimited
from pysem.data.files.packages import reader_for
from pysem.data.files.reading import Reading, Sheet, file_bytes


def read_file(source: str | os.PathLike[str], reading: Reading) -> Sheet:
    path = Path(source).expanduser()
    return (reader_for(path, file_bytes(path, 16)) or read_delimited)(path, reading)
