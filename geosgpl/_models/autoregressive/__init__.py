"""The spatial error, lag, Durbin, SLX and SAC models: the method ml."""
