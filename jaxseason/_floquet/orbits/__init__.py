"""The attracting disease-free orbit on one mesh."""
