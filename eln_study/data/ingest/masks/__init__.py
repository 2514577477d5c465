"""What the values in masks mean: class names, colour tables, and the rules between them."""
