"""Designs, regression targets and the backward loop."""
