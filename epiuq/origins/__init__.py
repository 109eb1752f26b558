"""Where the runs of a posterior's draws begin: at the model's start, or at the fit's origin."""
