"""The search of many separate series."""
