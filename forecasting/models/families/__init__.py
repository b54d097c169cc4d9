"""A folder for each family or paper, whose ``catalog.toml`` names its models."""
