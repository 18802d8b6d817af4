"""The formula language: from text to a parsed formula, with no data."""
