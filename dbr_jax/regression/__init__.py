"""The models that hold u at one time, and their fits."""
