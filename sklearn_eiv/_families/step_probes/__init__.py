"""What a user's transformers do with the raw columns, found by trying them on all the rows."""
