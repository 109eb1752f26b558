"""The next-generation matrix, from which both R0 and the output Rt come."""
