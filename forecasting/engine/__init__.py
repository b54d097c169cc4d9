"""The stages that backtests, nightly runs, retraining and the audit share. `stages.py` calls them in order."""
