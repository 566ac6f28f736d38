"""Where to train: it takes policies and gives sites, and knows nothing of fitting."""
