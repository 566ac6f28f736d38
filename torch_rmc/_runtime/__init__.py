"""Devices, processes, memory and torch modes."""
