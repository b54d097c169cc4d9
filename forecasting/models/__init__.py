"""The model contract, the registry and a module per model family."""
