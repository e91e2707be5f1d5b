"""One reader for each format of file that an input can name."""
