"""Changepoint alerts: shifts, changes of variance and outages."""
