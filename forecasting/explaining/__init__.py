"""The job behind ``rollcast explain``: the parts of a forecast, of its error, and of its change."""
