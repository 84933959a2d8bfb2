"""The phylogenetic probit model."""
