"""The method: aggregate (EPA), refine in AC, and disaggregate (PD)."""
