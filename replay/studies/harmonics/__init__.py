"""The experiments of North, Schliep and Wikle (2020)."""
