"""Looking beyond a mode's core for mass that its fit has missed, and covering it with components."""
