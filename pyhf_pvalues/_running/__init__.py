"""Where tasks run: workers, clusters, budgets, progress and signals. No statistics."""
