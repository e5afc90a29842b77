"""All that ``time=`` adds. Nothing here is public."""
