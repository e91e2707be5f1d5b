"""Small numerical tools that several layers share."""
