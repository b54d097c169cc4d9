"""What kind of file it is, and each publisher's format: a table, and what the file doesn't say about itself."""
