"""Work as errands that any process can run, and how far they have come."""
