"""The command line and the public Python functions."""
