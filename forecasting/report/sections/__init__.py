"""The sections of a backtest's page."""
