"""The Python programs that are measured. Each runs in its own process."""
