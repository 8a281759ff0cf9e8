"""How a conic problem is compiled and solved. Nothing here knows of power systems."""
