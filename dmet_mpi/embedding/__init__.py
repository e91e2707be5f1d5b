"""From a low-level density to impurities, and from their solutions back to global quantities."""
