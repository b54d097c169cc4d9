"""The study file's table `[nightly]`."""

from forecasting.settings import Duration, Settings


class Nightly(Settings):
    """How live forecasts are issued and watched."""

    max_age: Duration = Duration("6h")
