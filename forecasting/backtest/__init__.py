"""From a study to a plan, its chunks and their results."""
