"""Tables and files as points, regions, densities and answers."""
