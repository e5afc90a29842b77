"""What a model learns from its own rows before it trains: encodings and scales."""
