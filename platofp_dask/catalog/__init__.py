"""What is known of stars: their tables' columns, their counts on the sky, and their eclipses."""
