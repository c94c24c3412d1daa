"""From a frame and a formula to locations and a design matrix, with checks of the input."""
