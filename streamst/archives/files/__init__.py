"""Files as lazy Datasets: finding them, recognising their format, and reading their chunks."""
