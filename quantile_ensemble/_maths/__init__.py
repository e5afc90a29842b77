"""Pure mathematics on arrays, behind the public modules."""
