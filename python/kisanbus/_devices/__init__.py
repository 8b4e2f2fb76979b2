"""Devices: where their values are, and how they are read and written by name."""
