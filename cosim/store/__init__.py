"""What a result folder holds, and how it is written and read back."""
