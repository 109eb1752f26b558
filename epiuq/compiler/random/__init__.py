"""Random variates on the vector lanes, each made from the bits of a run's own stream."""
