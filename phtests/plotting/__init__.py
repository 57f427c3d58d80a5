"""All matplotlib code. It is imported by the first plot, and changes no global setting."""
