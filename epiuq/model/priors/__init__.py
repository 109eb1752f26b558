"""Prior distributions, from text or from another library."""
