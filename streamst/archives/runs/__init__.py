"""Outside forecasts and predictors, from their files to a stream's sites, periods and units.

`dataset`, `grib` and `table` turn a file into `tracks`, whose steps `dating` has placed in time. `forecasts` matches
those to a stream (`variables`, `units`, `regrid`), makes whole `periods` of their steps, and sums up each ensemble.
"""
