"""Reading and checking X, y and the domain, and finding the roles of the columns of X."""
