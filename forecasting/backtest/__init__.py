"""Running a backtest, and writing its results."""
