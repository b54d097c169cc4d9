"""From bytes to named columns of cells, and what a cell or a name says."""
