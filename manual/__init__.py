"""The tools of the manual: its site, and the running of its examples."""
