"""Where and when jobs run: threads, a cluster, the clock, progress and Ctrl-C."""
