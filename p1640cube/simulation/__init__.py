"""Simulated nights from the forward model."""
