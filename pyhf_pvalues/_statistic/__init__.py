"""The test statistic: the likelihood ratio of two hypotheses, for the data and for toys."""
