"""A local broker, and consumers to crash on it. The tests use these too."""
