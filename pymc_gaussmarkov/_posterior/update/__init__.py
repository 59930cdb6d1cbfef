"""``update``: a posterior of one model turned into that of another, by importance sampling."""
