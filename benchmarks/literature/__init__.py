"""The main comparisons of the field's landmark papers, redone.

To start a paper of your own, copy the function in `studies.py` that is nearest to yours.
"""
