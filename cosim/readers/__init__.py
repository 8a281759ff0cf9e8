"""What a text file, table or time series says. Nothing here knows of power systems."""
