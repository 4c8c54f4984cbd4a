"""How forecasts are scored, weighted and calibrated: as in `paper`, or by the default stack of `calibrated`."""
