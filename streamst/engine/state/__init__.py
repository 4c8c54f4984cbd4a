"""The log of a stream's inputs, and the states that follow from it."""
