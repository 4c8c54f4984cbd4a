"""Whole uses of streamst on real data: `make demo`, `make live` and an index of El Niño."""
