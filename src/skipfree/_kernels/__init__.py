"""Compiled algorithms. The guide to writing one heads runtime.pxd."""
