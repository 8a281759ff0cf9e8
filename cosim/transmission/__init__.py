"""The transmission operator: its prices, and how it picks a command in each interval."""
