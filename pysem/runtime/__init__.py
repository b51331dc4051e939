"""What the numerical code runs on: compilation, threads, workers, progress, optional packages and safe writing."""

from pysem.runtime.numba_version import check_numba

check_numba()  # before anything imports its internals
