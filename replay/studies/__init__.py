"""Each paper's own experiments, repeated, with its figures beside ours."""
