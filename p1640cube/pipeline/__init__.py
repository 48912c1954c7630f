"""Whole nights: the calibration library, batches and watching."""
