"""Z-hat by gradients through the simulator."""
