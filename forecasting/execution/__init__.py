"""Tasks that any process can run, the executors that run them, and their progress."""
