"""The scikit-learn classes, and their cross-validation."""
