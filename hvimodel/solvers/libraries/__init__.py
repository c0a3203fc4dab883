"""Linear, quadratic and conic programs, handed to the libraries that solve them best."""
