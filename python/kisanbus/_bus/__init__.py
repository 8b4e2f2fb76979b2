"""Buses: ports, the wire thread, and one-off requests."""
