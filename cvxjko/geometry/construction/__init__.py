"""From φ to the polygons of the cells."""
