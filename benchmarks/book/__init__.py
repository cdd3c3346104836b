"""The textbook's figures, redrawn from its running example.

Demir, Bjornson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO (2021). To start
a paper of your own, copy `example.py` and the figure that is nearest to yours.
"""
