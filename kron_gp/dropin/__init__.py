"""What plugs into GPyTorch's own model classes."""
