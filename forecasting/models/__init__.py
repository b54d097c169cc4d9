"""The `contract` and the `registry`, the layers that models share, and the `families` built on them."""
