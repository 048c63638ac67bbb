"""The pages that the commands write: single HTML files that fetch nothing."""
