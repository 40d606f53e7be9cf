"""The estimators, one model a file. Pickles name these modules, so they never move."""
