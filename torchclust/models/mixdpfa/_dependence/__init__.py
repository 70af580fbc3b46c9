"""Which neurons depend on each other at all, judged against shifts in time."""
