"""Weighted toys for the tail of any statistic of standard normals."""
