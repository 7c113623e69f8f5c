"""Tasks in which the plant changes for physical reasons, one file each."""
