"""What runs while locked."""
