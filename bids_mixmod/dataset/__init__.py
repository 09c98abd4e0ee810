"""Finding inputs, and naming and writing derivatives. Knows no statistics."""
