"""Certificates for the designs that an episode applied."""
