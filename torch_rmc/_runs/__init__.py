"""A call of solve: the solver, joined to progress, checkpoints, logs and a tolerance."""
