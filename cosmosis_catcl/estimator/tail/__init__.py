"""The windows beyond `lmax_window`, and the masks' spectra beyond their transforms.

See "The tail of the windows" in docs/method.md.
"""
