"""What is optimized: a file for each problem, and the terms that they are made of."""
