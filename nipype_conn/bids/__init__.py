"""Finding inputs in a dataset; naming and writing outputs. Private."""
