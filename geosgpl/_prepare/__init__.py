"""From a frame and a formula to coordinates, a design matrix and the rows kept."""
