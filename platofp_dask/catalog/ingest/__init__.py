"""Where a store's stars come from, and building it from them."""
