"""The regions of import that a whole period can offer."""
