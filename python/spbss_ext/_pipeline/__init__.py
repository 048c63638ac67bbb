"""The one pipeline: whiten, form scatter matrices, diagonalise, report."""
