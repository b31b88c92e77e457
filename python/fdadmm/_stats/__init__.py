"""The statistics that estimators, files and parties all use."""
