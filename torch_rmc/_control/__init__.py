"""Decisions under a fitted Q-hat, and the paths that follow from them."""
