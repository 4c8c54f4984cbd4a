"""The files of particular data providers, each with a small reader of its own. `registry.py` lists them."""
