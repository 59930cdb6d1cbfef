"""The thresholds that several methods share."""

# A value that the model already determines may differ from its prediction by this much, relatively.
ROUNDING = 1e-12

# In the regression, a row with no variance of its own is a constraint. It repeats earlier ones if
# no more than this share of it is left once they have been subtracted.
CONSTRAINT_ROUNDING = 1e-9

# A sum that cancels to this share of its parts is zero, and only rounding is left.
CANCELLED = 1e-14

# Some numbers die away: a moving average's variances without noise, and whatever a filter keeps of
# the distant past. Below this they are zero, before their reciprocals can overflow.
FADED = 1e-200

# The covariance form subtracts variances. It serves while those of f's parts are at most this many
# times the noise. Beyond that it would lose promised digits, and below it be given up needlessly.
FILTER_RATIO = 1e5
