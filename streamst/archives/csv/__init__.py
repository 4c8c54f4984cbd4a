"""Tables of fields and of places, as people and spreadsheets save them. `to_dataset.py` is the entry."""
