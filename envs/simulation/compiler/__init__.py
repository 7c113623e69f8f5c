"""The compiler from SymPy expressions, through an expression tape and LLVM IR, to machine code."""
