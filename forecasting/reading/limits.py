"""How much reading takes on. Each limit is checked before the memory is spent."""

SLICE_CELLS = 6_000_000
"""Data with more cells is read in slices of this size. The other limits hold for what one process reads at once."""
LINE_BYTES = 2**24
FILE_BYTES = 2**30
UNPACKED_BYTES = 2**30
ARCHIVE_DEPTH = 3
DOCUMENT_BYTES = 2**27
"""Of JSON, XML and NEM12, which take over ten times their size in memory."""
DOCUMENT_DEPTH = 32
TABLE_CELLS = 200_000_000
SERIES_INTERVALS = 20_000_000
TOTAL_INTERVALS = 200_000_000
YEARS = (1900, 2199)
