"""Queries on a large domain, answered tile by tile."""
