"""Where the light of each lenslet lands on the detector, and how it is measured."""
