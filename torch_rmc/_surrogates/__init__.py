"""Smooth functions fitted to data. Nothing here knows of control."""
