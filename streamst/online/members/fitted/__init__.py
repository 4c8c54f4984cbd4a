"""Members that run on what a batch model has learned."""
