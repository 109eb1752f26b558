"""A model, from the keys that a user writes to the network that solvers run.

``schema`` checks the keys, ``expansion`` writes them out over the strata as a ``Network``, and
``values`` gives it numbers. Other parts ask ``Model.inner`` for what they need.
"""
