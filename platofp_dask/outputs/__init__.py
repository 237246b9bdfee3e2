"""Output folders: locked while written, replaced whole, and never at the cost of a user's file."""
