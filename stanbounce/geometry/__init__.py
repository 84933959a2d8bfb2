"""The change of variables: maps from whitened positions to the target's scale, each beside its fit."""
