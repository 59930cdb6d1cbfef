"""A dense noise covariance, around a filter that takes its diagonal."""
