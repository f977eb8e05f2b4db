"""The adapter from pyhf workspaces to models, and their compiled fit."""
