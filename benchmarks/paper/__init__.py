"""The experiments of Fakoor et al. (2023)."""
