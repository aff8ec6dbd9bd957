"""Simulated lives of unions and children. The modules beside this folder serve any model."""
