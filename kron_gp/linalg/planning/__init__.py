"""The choice of method, and the fallback when it stalls."""
