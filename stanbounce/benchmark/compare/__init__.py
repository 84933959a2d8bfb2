"""`compare`: several samplers on one model."""
