"""Arrays in, arrays out: the numerical building blocks, with no knowledge of models or claims."""
