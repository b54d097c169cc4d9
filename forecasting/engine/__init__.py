"""The stages that every job runs. `pipeline.py` calls them in order."""
