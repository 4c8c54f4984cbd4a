"""The experiments of Presicce and Banerjee's DYNBPS paper, and the choice of its candidates."""
