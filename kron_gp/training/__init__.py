"""Learning hyperparameters: by optimisation and by sampling."""
