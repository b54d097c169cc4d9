"""The job behind ``rollcast compare``: two runs or two models, on the targets that they share."""
