"""Measurements at scattered locations, in memory. Start at `survey`.

A survey has `sites`, which the options `groups` and `time` cut into `segments`. It hands the sums
over its `pairs` to the C++ core, and is screened for `artefacts`.
"""
