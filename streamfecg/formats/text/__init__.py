"""Reading tables of numbers in text files. The habits of one program's export go in `dialects`."""
