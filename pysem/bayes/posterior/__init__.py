"""What is read off the draws."""
