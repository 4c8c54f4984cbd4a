"""How the members' forecasts are scored, weighted and calibrated."""
