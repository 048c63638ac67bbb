"""This package makes the commands' reports, which are single HTML files that fetch nothing."""
