"""Everything that starts from measurements: `conditioning` on them, and `inference` from them."""
