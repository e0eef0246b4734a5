"""TIFF and BigTIFF, whole or a band of rows at a time, with their tags copied as bytes.

tifffile decodes, since Pillow reads 16-bit RGB as 8-bit, and float RGB not at all.
"""
