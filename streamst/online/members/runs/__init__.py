"""Outside models as members: `bias` removes each run's bias, and `member` regresses what is to come on what is left."""
