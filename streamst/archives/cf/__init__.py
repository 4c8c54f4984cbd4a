"""What one Dataset means, by the CF conventions and the usual departures from them. `source.py` is the entry."""
