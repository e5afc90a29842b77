"""The conformal wrappers. Import them from the top-level package."""
