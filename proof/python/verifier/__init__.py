"""The parts of verify.py. Each module follows one section of docs/proofs.md, and uses only those listed before it.

encoding, hashing, question, key_range, paths, trees, leaves, eras, links
"""
