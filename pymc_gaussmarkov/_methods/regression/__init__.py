"""Terms that leave the filter, and are integrated out in one regression on its innovations."""
