"""The release number, readable by the build without importing the package."""

__version__ = "0.9.0"
