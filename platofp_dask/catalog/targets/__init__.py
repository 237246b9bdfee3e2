"""Stars that a user names: lists, ids, names and positions."""
