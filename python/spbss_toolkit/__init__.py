"""Everything in spbss_ext beyond `jd_sbss` and its result.

This package is private. Users import `spbss_ext`, whose other names load from here on first use.
"""
