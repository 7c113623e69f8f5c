"""Operations on SymPy expressions that do not depend on `Plant`."""
