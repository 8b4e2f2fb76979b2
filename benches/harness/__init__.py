"""Sets the benchmark up, runs it and reports it, with the standard library alone."""
