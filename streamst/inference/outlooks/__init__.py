"""Outlooks: totals and means over windows and regions, their dependence, and chances against a climate normal."""
