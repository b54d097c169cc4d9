"""The small neural-network core: activations, scaling, networks and their trainer, on plain arrays."""
