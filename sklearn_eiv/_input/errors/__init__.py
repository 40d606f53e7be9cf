"""Every way to describe an error, read and checked."""
