"""Controllers other than the method: the two baselines, and the user's own."""
