"""The study file's table `[nightly]`."""

from pydantic import Field, field_validator

from forecasting.settings import DAY_MINUTES, Duration, Settings


class Nightly(Settings):
    """How live forecasts are issued and watched.

    Attributes
    ----------
    max_age : Duration
        How long before its cutoff, the origin less the gap, the data may end. A shorter lack is filled.
    schedule : str, optional
        A cron line on the market's clock. By default, a little after each cutoff.
    window : Duration
        The span of the rolling MAPE and of the tracking signal.
    max_mape, max_tracking_signal : float
        Above these, a model is in breach. Unbiased, independent daily errors over 28 days give a tracking signal
        with a standard deviation of about 6.6, so 20 is three of them.
    """

    max_age: Duration = Duration("6h")
    schedule: str | None = None
    window: Duration = Duration("28d")
    max_mape: float = Field(10.0, gt=0)
    max_tracking_signal: float = Field(20.0, gt=0)

    @field_validator("window")
    @classmethod
    def _is_days(cls, window: Duration) -> Duration:
        if not DAY_MINUTES <= window.minutes <= 372 * DAY_MINUTES:
            raise ValueError("use a span from a day to a year")
        return window
