"""The construction of a `Plant`: normalisation, validation, loop closure and labels."""
