"""From the reads of an exposure to count rates."""
