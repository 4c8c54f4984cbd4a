"""Many parts as one archive: their frequency, sites and overlaps, and resampling. `merge.py` is the entry."""
