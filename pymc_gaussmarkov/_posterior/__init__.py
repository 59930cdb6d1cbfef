"""From a trace and a model to labelled results. Every helper goes the same way:

``read`` the trace and the model → ``choose`` the points and what is asked there → ``condition`` a
block of draws at a time → ``labelling``.
"""
