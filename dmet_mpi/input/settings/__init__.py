"""The input's tables: their schema, their defaults and the checks of each key."""
