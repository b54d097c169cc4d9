"""Yahaya et al.: a very-short-term perceptron."""
