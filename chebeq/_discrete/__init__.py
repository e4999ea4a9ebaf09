"""Discretizations: each turns a traced model into a finite system of equations."""
