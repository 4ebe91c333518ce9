"""Rooms: polygons that need not be convex, their Voronoi cells, and the ways through them."""
