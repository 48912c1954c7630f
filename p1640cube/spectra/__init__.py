"""Cubes, and the spectra and response curves taken from them."""
