"""Users' tables: cells, headers, numerals, dates and units."""
