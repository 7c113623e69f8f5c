"""Readers of text files, tables and nested values."""
