"""Events: their schema, and reading, ordering and writing them."""
