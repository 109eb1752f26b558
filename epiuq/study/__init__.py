"""Study files: how they are read and run, their kinds of analysis, and the report."""
