"""All that the package knows of other people's estimators."""
