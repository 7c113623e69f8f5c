"""A benchmark's stored records."""
