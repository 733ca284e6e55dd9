"""Checking and converting input; saving and loading results."""
