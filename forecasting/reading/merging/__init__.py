"""From the columns of several files to one clean series with its inputs and holidays."""
