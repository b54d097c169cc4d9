"""How much reading takes on. Each limit is far above real use, and is checked before the memory is spent."""

FILE_BYTES = 2**30
UNPACKED_BYTES = 2**30
ARCHIVE_DEPTH = 3
TABLE_CELLS = 200_000_000
SERIES_INTERVALS = 20_000_000
TOTAL_INTERVALS = 200_000_000
YEARS = (1900, 2199)
