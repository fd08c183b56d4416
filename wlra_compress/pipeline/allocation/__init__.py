"""From a size to a plan: each site's candidates, the budgets, and the allocator."""
