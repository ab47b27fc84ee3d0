"""Weights, a penalty and a real x, each as a matrix that wraps another and copies none."""
