"""Users' own functions, in the forms that the core can use.

A function that acts entry by entry becomes a table. A prox is called as it is. A penalty that has neither is modelled
by cutting planes in the core, and a loss that differs from row to row gets its prox from a vector search.
"""
