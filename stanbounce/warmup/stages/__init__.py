"""The stages of warm-up for stepped dynamics. `warmup.stepped` calls them in order."""
