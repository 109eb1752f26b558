"""The methods of simulation. Each is a ``Solver``, which ``registry`` lists by name."""
