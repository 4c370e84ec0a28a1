"""Reading X and y, the roles of the columns, and the change to internal units."""
