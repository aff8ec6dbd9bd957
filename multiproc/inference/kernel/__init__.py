"""The compiled likelihood. docs/method.md derives what these modules compute.

numba keys its cache on the file of each function alone: after editing a module here, delete this
folder's __pycache__.
"""
