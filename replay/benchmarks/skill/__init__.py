"""How good the forecasts, the filled gaps and the alerts are, beside their rivals."""
