"""Sizes far above real use. Past them a request is refused at once, before it can exhaust time or memory."""

EXPRESSION_LENGTH = 100_000  # characters, and operations
EXPRESSION_DEPTH = 200
MATRIX_CELLS = 1_000_000
ALGEBRA_CELLS = 25_000_000
TEXT_LENGTH = 1_000_000  # characters of model text
STATES = 1000  # variables of model text, with their lags
UNPACKED_BYTES = 4 << 30  # of a compressed data file
