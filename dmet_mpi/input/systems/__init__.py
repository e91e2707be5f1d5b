"""From the checked [system] and [fragments] tables to numbers."""
