"""Run files: their schema, its migrations, and the container."""
