"""The members of the stack, and how one is found by its name."""
