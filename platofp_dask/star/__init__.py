"""One star: finding it, and inspecting it."""
