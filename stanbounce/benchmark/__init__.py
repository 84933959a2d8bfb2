"""Other samplers, comparisons with them, and suites of benchmarks."""
