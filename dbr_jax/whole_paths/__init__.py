"""One model in (t, x), fitted on whole paths by policy iteration."""
