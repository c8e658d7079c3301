"""The equations, and all that can be told of a point before any integration."""
