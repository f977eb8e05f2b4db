"""The largest p over the nuisance parameters. Read `search` first."""
