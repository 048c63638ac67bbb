"""The limiting distributions of the paper, and the tools built on them."""
