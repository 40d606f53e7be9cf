"""Data makers and study designs that the tests and the benchmarks share.

A benchmark runs the full study, and a test runs a short form of it. Each module but
``real_tables`` is named for the script in ``benchmarks`` that runs it in full.
"""
