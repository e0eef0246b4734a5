"""TIFF, BigTIFF and GeoTIFF, whole or in blocks of rows, with their tags copied as bytes.

tifffile decodes them, because Pillow reads 16-bit RGB as 8-bit and cannot read float RGB.
"""
