"""The compiled window kernel: arrays in, arrays out."""
