"""One small net that learns from a large model."""
