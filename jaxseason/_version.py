__version__ = "0.2.0"
FORMAT_VERSION = 1  # of results: the one that is written, and the newest that can be read
NUMERICS_REVISION = 3  # raised whenever a sweep may give other values or statuses; stores then compute anew
