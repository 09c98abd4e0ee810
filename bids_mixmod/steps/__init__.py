"""One file for each product: what it reads, what it writes, and how it is computed."""
