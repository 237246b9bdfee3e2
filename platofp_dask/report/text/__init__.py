"""Words, numbers and tables, for the terminal and for HTML."""
