"""The compiled inner loop of the (T) correction. It takes plain arrays.

May import: runtime.
"""
