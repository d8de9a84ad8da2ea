"""The figures and tables that the dust model adds to a report."""
