"""The members of `auto`: regressions on recent load, measured against what calendar and weather make normal."""
