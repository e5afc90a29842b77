"""Tables: reading their cells, the schema, encoding and splits."""
