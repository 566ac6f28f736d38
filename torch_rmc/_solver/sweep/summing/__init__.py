"""Sites and targets on a lattice, where no state is computed twice and a mean is a sum."""
