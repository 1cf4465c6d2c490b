"""The paper's comparisons on a model small enough for two cores."""
