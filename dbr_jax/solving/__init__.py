"""The passes of a solve: each a regression and its check."""
