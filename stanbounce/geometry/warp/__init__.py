"""The warp: a map that straightens funnels and curved ridges, and its fit."""
