"""Sites from simulated paths, and targets that are means of replicates."""
