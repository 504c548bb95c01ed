"""Users' text files: their encoding, their rows and columns, and their names and numbers."""
