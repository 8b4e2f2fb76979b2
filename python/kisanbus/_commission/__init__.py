"""Commissioning: finding the devices on a port, and reading and changing their settings."""
