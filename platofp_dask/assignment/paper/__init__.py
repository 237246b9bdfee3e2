"""The plan for the paper's tests, and the paper's own rule."""
