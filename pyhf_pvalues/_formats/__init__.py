"""Files in and out: workspaces, patchsets and archives become models, and results tables."""
