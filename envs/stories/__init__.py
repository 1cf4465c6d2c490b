"""The wordings of `lmrl/WordProblems-v0`, and the generator that fills them with names and numbers."""
