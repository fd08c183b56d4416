"""Tables in files: their records, their cells, and what each column is for."""
