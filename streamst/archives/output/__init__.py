"""Results and pages, written atomically."""
