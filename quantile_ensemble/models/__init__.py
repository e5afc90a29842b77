"""The base models. Import them from the top-level package."""
