"""From files to clean series."""
