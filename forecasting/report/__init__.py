"""Pages and text, made from stored results and plain tables alone."""
