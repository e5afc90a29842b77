"""The aggregators. Import them from the top-level package."""
