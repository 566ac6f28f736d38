"""Settings, sites, the backward step, and the loop around it."""
