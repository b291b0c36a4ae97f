"""Reading numbers in text files; `opening` is the way in. The habits of one program's export go in `makers`."""
