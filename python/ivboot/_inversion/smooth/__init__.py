"""Tests of several coefficients whose statistic is smooth, so that its least value can be sought."""
