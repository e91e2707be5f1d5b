"""Translations, point groups and spin flips, and the fragments that they make equivalent."""
