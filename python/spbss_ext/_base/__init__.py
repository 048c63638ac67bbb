"""What every part uses: input conversion, checks, warnings, threads and the core."""
