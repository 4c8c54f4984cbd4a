"""The experiments of Garrett, Shand and Huerta (2025)."""
