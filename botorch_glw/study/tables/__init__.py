"""Reading what users tell a study, and writing its table."""
