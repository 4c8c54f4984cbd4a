"""From values to standardised anomalies: transforms, the seasonal cycle, and shifts of level."""
