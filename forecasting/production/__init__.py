"""Live forecasts: issuing, publishing and monitoring them."""
