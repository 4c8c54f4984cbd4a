"""Time and memory against their targets. `make bench` runs all but `http`, `kafka` and `dashboard`, which run alone."""
