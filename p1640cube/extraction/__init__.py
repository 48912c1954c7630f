"""From a count-rate image to a cube."""
